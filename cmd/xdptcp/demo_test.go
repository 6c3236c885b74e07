package main

import (
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
)

func TestDemoNeedsNothingAndLeavesNothing(t *testing.T) {
	t.Parallel()
	for _, interrupt := range []bool{false, true} {
		ns, dir := labtest.Namespace(t), t.TempDir()
		demo := command(t, ns, "demo")
		demo.Cmd.Dir = dir
		demo.Cmd.Env = append(demo.Cmd.Env, "PATH=", "HOME="+dir, "TMPDIR="+dir)
		if interrupt {
			demo.startUntil("")
			enginetest.Eventually(t, "the demo is under way", func() bool { return strings.Contains(demo.stdout.String(), "200 OK") })
			must(t, demo.Signal(syscall.SIGINT))
			demo.wantExit(exitFailure)
			wantErrorLine(t, demo.stderr.String(), "interrupt")
		} else if !testing.Short() {
			wantWords(t, demo.wantExit(0), "64 MiB", "the kernel's TCP took 0\n", "verified")
		}
		if links, err := ns.Netlink.LinkList(); len(links) != 1 {
			t.Errorf("links besides loopback: %v, %v", links, err)
		}
		if files, err := os.ReadDir(dir); len(files) > 0 || err != nil {
			t.Errorf("files: %v, %v", files, err)
		}
	}
}
