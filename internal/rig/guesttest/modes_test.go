package guesttest

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/xdptcp/xdptcp/internal/rig/lab"
)

// wantRefusal starts serve, which must fail with one line that has all the parts.
func wantRefusal(t *testing.T, h *lab.Host, flags string, parts ...string) {
	t.Helper()
	server := node(t, h, "serve --echo :7 --log-level error %s", flags).start()
	server.wantExit(1)
	line := server.log.String()
	if strings.Count(line, "\n") != 1 {
		t.Error("want one line")
	}
	wantText(t, "the error", line, parts...)
}

// wantDoctor checks the mode that doctor foretells, or finds in a running engine,
// and that its reason for copying has all the parts.
func wantDoctor(t *testing.T, h *lab.Host, want mode, reason ...string) {
	t.Helper()
	text := command(t, h.Namespace, "doctor --json --iface %s", h.Interface).start().wantExit(0)
	var report struct {
		Interfaces [1]struct {
			XDPMode    string `json:"xdp_mode"`
			ZeroCopy   *bool  `json:"zero_copy"`
			CopyReason string `json:"copy_reason"`
		}
	}
	must(t, json.Unmarshal([]byte(text), &report))
	got := report.Interfaces[0]
	if got.ZeroCopy == nil || (mode{got.XDPMode, *got.ZeroCopy}) != want {
		t.Errorf("want %+v from doctor:\n%s", want, text)
	}
	wantText(t, "doctor's reason", got.CopyReason, reason...)
}

// Without iommu_platform, virtio-net declares zero-copy and then refuses it.
func TestPlainVirtioCopiesAndSaysWhy(t *testing.T) {
	long(t)
	p := pair(t, virtioPlain)
	reason, foretold := "iommu_platform=on", "ACCESS_PLATFORM"
	if oldKernel(t) {
		reason, foretold = "no zero-copy", "not offered by the driver"
	}
	wantDoctor(t, p.Server, copying, foretold)
	wantRefusal(t, p.Server, "--zero-copy on", reason)
	server := serve(t, p.Server)
	wantText(t, "the log", server.log.String(), "copy_reason=", reason)
	verifyEcho(t, p, 256<<10)
	server.wantSound(copying)
	server.stop()
}

func TestZeroCopyOnAndOff(t *testing.T) {
	long(t)
	needZeroCopy(t)
	each(t, func(t *testing.T, m model) {
		p := pair(t, m)
		for setting, want := range map[string]mode{"on": zeroCopy, "off": copying} {
			server := serve(t, p.Server, "--zero-copy", setting)
			verifyFlows(t, p)
			server.wantSound(want)
			server.stop()
		}
	}, igb, virtioIOMMU)
}

func TestJumboFrames(t *testing.T) {
	long(t)
	each(t, func(t *testing.T, m model) {
		n := newNetwork(t)
		c := n.cable(m)
		n.both("ip link set nic0 mtu 9000")
		p := n.hosts(c.name, 0)
		if oldKernel(t) {
			wantRefusal(t, p.Server, "", "Linux 6.6", "MTU")
			return
		}
		// igb has no native XDP at this MTU, and virtio-net no zero-copy.
		want := map[model]mode{igb: generic, virtioIOMMU: copying}[m]
		wantDoctor(t, p.Server, want, "MTU")
		server := serve(t, p.Server)
		wantText(t, "the log", server.log.String(), "copy_reason=", "MTU", "mtu=9000")
		verifyEcho(t, p, 512<<10)
		ping(t, p, "8972")
		got := server.wantSound(want)
		got.want(0, "drops_total", "layer=ring")
		if size := got.sum("frame_sent_bytes_total") / got.sum("frames_sent_total"); size <= longestFrame {
			t.Errorf("frames had %.0f bytes on average, want jumbo ones", size)
		}
		server.stop()
	}, igb, virtioIOMMU)
}
