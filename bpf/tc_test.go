package bpf

import (
	"maps"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/internal/rig/lab"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
)

func hasTCX() bool { return labtest.HasLinux(6, 6) }

func tcPrograms(t *testing.T, h *lab.Host) (n int) {
	t.Helper()
	if hasTCX() {
		must(t, h.Do(func() error {
			found, err := link.QueryPrograms(link.QueryOptions{Target: h.Index, Attach: ebpf.AttachTCXIngress})
			if err == nil {
				n = len(found.Programs)
			}
			return err
		}))
	}
	return n
}

func TestTCSteersAsXDPDoes(t *testing.T) {
	labtest.NeedLinux(t, 6, 6)
	const drop, next, everything = 2, 1<<32 - 1, 1<<32 - 1
	p := steering(t, steerProgXdptcp)
	tc, err := loadTC(&p.maps)
	must(t, err)
	p.tc = tc
	for _, c := range slices.Concat(v4.cases(), v6.cases(), headerCases()) {
		frame := append(slices.Clone(c.frame), make([]byte, max(54-len(c.frame), 0))...) // a test run wants a whole IP header
		verdict := verdictOf(t, p, frame)
		action, length := uint32(drop), uint32(0)
		if strings.HasPrefix(verdict, "passed_") {
			action = next
		} else if !IsDrop(verdict) {
			length = everything
		}
		for _, detached := range []bool{false, true} {
			tc.countPassed(detached)
			want, err := p.Counters()
			if must(t, err); detached || action == drop {
				want[verdict]++
			}
			// A filter's test run takes the first header off, where a packet socket leaves it on.
			gotLength, _, err := tc.programs.Filter.Test(append(make([]byte, 14), frame...))
			must(t, err)
			gotAction, _, err := tc.programs.Dropper.Test(frame)
			must(t, err)
			got, err := p.Counters()
			if must(t, err); gotAction != action || gotLength != length || !maps.Equal(got, want) {
				t.Errorf("%s: action %d, length %d and %v; want %d, %d and %v", c.name, gotAction, gotLength, got, action, length, want)
			}
		}
	}
}

func TestTCKeepsFramesFromTheKernelWhileXDPIsDetached(t *testing.T) {
	labtest.NeedLinux(t, 6, 6)
	pair := newPair(t, lab.Options{})
	server, p := pair.Server, loaded(t, Config{}, steerProgXdptcp)
	attachTC := func() error {
		return server.Do(func() error { _, err := p.AttachTC(server.Index); return err })
	}
	wantError(t, p.Detach(), nil, "not attached")
	_, err := attachIn(server.Namespace, p, server.Index, Native)
	must(t, err)
	must(t, attachTC())
	wantError(t, attachTC(), nil, "already attached")
	must(t, p.AddListener(netip.AddrPortFrom(server.IPv4, listenPort)))

	if must(t, p.Detach()); attachedID(t, server) != 0 {
		t.Error("the XDP program is still attached")
	}
	eventually(t, "a SYN is steered", func() bool { return synGets(t, "steered_tcp", p, pair.Client, server.IPv4) })
	_, err = pair.Client.Dial("tcp", netip.AddrPortFrom(server.IPv4, otherPort).String())
	wantError(t, err, unix.ECONNREFUSED)

	_, err = attachIn(server.Namespace, p, server.Index, Native)
	must(t, err)
	eventually(t, "XDP steers again", func() bool { return synIsSteered(t, p, pair.Client, server.IPv4) })
	if must(t, p.Close()); attachedID(t, server) != 0 || tcPrograms(t, server) != 0 {
		t.Error("a program is left")
	}
}
