package host

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/internal/rig/labtest"
)

func TestVethFacts(t *testing.T) {
	labtest.Need(t, "ethtool")
	f := newFixture(t, defaultTuning)
	if d := f.Device; d.Driver != "veth" || !d.Virtual || d.TxChecksum || d.NodeCPUs != nil || f.RSS() != nil {
		t.Errorf("got %+v", d)
	}
	wantQueues := func(want int) {
		t.Helper()
		if got, err := f.RxQueues(); got != want || err != nil {
			t.Errorf("%d queues, %v; want %d", got, err, want)
		}
	}
	wantQueues(3)
	f.ip("link set server0 down", "link set server0 name renamed0")
	_, err := f.Server.Run("ethtool", "-L", "renamed0", "rx", "2")
	check(t, err)
	wantQueues(2)

	// Linux 6.8 added the attribute, and TX metadata with it.
	var name unix.Utsname
	var major, minor int
	check(t, unix.Uname(&name))
	_, err = fmt.Sscanf(unix.ByteSliceToString(name.Release[:]), "%d.%d", &major, &minor)
	check(t, err)
	check(t, f.Do(func() error {
		if _, known := netdevFeatures(f.Index, netdevAttrXSKFeatures); !known && (major > 6 || major == 6 && minor >= 8) {
			return errors.New("the AF_XDP features could not be read")
		}
		return nil
	}))
}

func TestQueuesWithoutChannels(t *testing.T) {
	f := newFixture(t, defaultTuning)
	f.ip("link add bridge0 numrxqueues 5 type bridge", "link property add dev bridge0 altname other-name")
	check(t, f.Do(func() error {
		h, err := Open("other-name", Config{})
		if err != nil {
			return err
		}
		defer h.Close()
		n, err := h.RxQueues()
		if n != 5 || h.Name != "bridge0" {
			t.Errorf("%s has %d queues, want bridge0 with 5", h.Name, n)
		}
		return err
	}))
}

func TestNodeCPUs(t *testing.T) {
	devices := t.TempDir()
	for bus, node := range map[string]string{"0000:01:00.0": "1\n", "0000:02:00.0": "-1\n"} {
		check(t, os.Mkdir(filepath.Join(devices, bus), 0o700))
		check(t, os.WriteFile(filepath.Join(devices, bus, "numa_node"), []byte(node), 0o600))
		check(t, os.WriteFile(filepath.Join(devices, bus, "local_cpulist"), []byte("4-5,12\n"), 0o600))
	}
	for bus, want := range map[string][]int{"0000:01:00.0": {4, 5, 12}, "0000:02:00.0": nil, "tap": nil, "": nil} {
		if got := nodeCPUs(devices, bus); !slices.Equal(got, want) {
			t.Errorf("%q: %v, want %v", bus, got, want)
		}
	}
}

func TestDefaultCPUs(t *testing.T) {
	allowed, err := AllowedCPUs()
	if err != nil || len(allowed) != runtime.NumCPU() {
		t.Fatalf("allowed %v, %v; the runtime counts %d", allowed, err, runtime.NumCPU())
	}
	last := allowed[len(allowed)-1]
	for _, c := range []struct{ node, want []int }{{nil, allowed}, {[]int{last + 1}, allowed}, {[]int{last, last + 1}, []int{last}}} {
		if got, err := (&Device{NodeCPUs: c.node}).DefaultCPUs(); err != nil || !slices.Equal(got, c.want) {
			t.Errorf("node %v: %v, %v; want %v", c.node, got, err, c.want)
		}
	}
}

func TestParseCPUs(t *testing.T) {
	for list, want := range map[string][]int{"0,2-3": {0, 2, 3}, "7": {7}, "3, 1-3": {1, 2, 3}, "1023": {1023}} {
		if got, err := ParseCPUs(list); err != nil || !slices.Equal(got, want) {
			t.Errorf("%q: %v, %v", list, got, err)
		}
	}
	for _, list := range []string{"", ",", "1,", "-1", "1-", "3-2", "1-2-3", "+1", "a\nb", "1024", "0-99999999999"} {
		_, err := ParseCPUs(list)
		wantLine(t, err, "0,2-3")
	}
}
