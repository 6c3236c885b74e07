package main

import (
	"encoding/json"
	"fmt"
	"testing"

	"github.com/xdptcp/xdptcp/cmd/xdptcp/internal/doctor"
	"github.com/xdptcp/xdptcp/internal/rig/lab"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
	"github.com/xdptcp/xdptcp/ring"
)

func doctorCommand(t *testing.T, h *lab.Host, args ...string) *process {
	return command(t, h.Namespace, append([]string{"doctor", "--iface", h.Interface}, args...)...)
}

func TestDoctorChangesNothingAndIsRight(t *testing.T) {
	t.Parallel()
	labtest.Need(t, "ip", "ethtool")
	h := labtest.Pair(t, lab.Options{Queues: 2}).Server
	state := func() string {
		out, err := h.Run("sh", "-ec", `ip -d address; ip neighbour; ethtool -k "$0"; ethtool -l "$0"`, h.Interface)
		must(t, err)
		return out
	}
	before := state()
	text := doctorCommand(t, h).wantExit(0)
	t.Log(text)
	wantWords(t, text, "kernel", "veth", "native XDP", "zero-copy", "queues", "RSS", "MTU", "offloads", "privileges", "memlock", "none attached")
	if after := state(); after != before {
		t.Errorf("before:\n%s\nafter:\n%s", before, after)
	}

	var report doctor.Report
	must(t, json.Unmarshal([]byte(doctorCommand(t, h, "--json").asUser(nobody, enoughCapabilities...).wantExit(0)), &report))
	if !report.CanRun || len(report.Findings) == 0 {
		t.Errorf("%+v", report)
	}
	server := serveCommand(t, h).asUser(nobody, enoughCapabilities...).startUntil(serving)
	wantWords(t, doctorCommand(t, h).wantExit(exitFailure), fmt.Sprint("fix: kill ", server.Cmd.Process.Pid))
}

func TestDoctorFindsWhatStopsTheEngine(t *testing.T) {
	t.Parallel()
	h := withoutNativeXDP(t).Server
	wantWords(t, doctorCommand(t, h).wantExit(0), "warn  native XDP", "MTU of 65535", "mtu 1500")
	wantWords(t, doctorCommand(t, h, "--iface", "nosuch0").wantExit(exitFailure), "fail  interface", h.Interface)
	wantWords(t, doctorCommand(t, h).asUser(nobody).wantExit(exitFailure), "fail  privileges", "CAP_NET_RAW, CAP_NET_ADMIN, CAP_BPF")

	// The doctor's figure is the one that the engine fails on.
	server := serveCommand(t, h).withLittleMemlock()
	server.wantFailure("7168 KiB")
	wantWords(t, doctorCommand(t, h).withLittleMemlock().wantExit(exitFailure), "fail  memlock", "7168 KiB")

	defer holdQueue(t, h).Close()
	wantWords(t, doctorCommand(t, h).wantExit(exitFailure), "fail  trial", "another AF_XDP socket")
}

func holdQueue(t *testing.T, h *lab.Host) (s *ring.Socket) {
	must(t, h.Do(func() (err error) { s, err = ring.Open(ring.Config{Ifindex: h.Index}); return err }))
	return s
}
