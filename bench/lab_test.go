package bench

import (
	"bytes"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/lab"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
)

// rig is a generator with two workers, if there are two CPUs, and a kernel to aim at.
type rig struct {
	*lab.Pair
	t      *testing.T
	engine *engine.Engine
}

func newRig(t *testing.T) *rig {
	t.Helper()
	t.Parallel()
	pair := labtest.Pair(t, lab.Options{Queues: 2})
	return &rig{pair, t, enginetest.Open(t, pair.Client, engine.Config{})}
}

func (r *rig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

// on returns the server's addresses of both families.
func (r *rig) on(port uint16) (targets []netip.AddrPort) {
	for _, ip := range r.Server.IPs() {
		targets = append(targets, netip.AddrPortFrom(ip, port))
	}
	return targets
}

func (r *rig) serve(handle func(net.Conn)) []netip.AddrPort {
	ln, err := r.Server.Listen("tcp", ":0")
	r.must(err)
	r.t.Cleanup(func() { ln.Close() })
	go func() {
		for c, err := ln.Accept(); err == nil; c, err = ln.Accept() {
			go func() { defer c.Close(); handle(c) }()
		}
	}()
	return r.on(uint16(ln.Addr().(*net.TCPAddr).Port))
}

// run expects a run without errors that leaves no connection behind.
func (r *rig) run(cfg Config) *Result {
	r.t.Helper()
	if cfg.Timeout == 0 {
		cfg.Timeout = enginetest.Patience
	}
	result, err := Run(r.t.Context(), r.engine, cfg)
	r.must(err)
	if result.Errors != 0 || r.engine.Stats().Connections != 0 {
		r.t.Fatalf("%d connections are left after\n%v", r.engine.Stats().Connections, result)
	}
	return result
}

// nginx serves on port 80 and returns a function that counts its log's lines.
func (r *rig) nginx() (logged func() uint64) {
	labtest.Need(r.t, "nginx")
	dir := r.t.TempDir()
	config := strings.ReplaceAll(`daemon off; master_process off; pid DIR/pid; error_log DIR/errors;
events {}
http {
	log_format bare x; access_log DIR/access bare; keepalive_requests 100;
	server {
		listen 80; listen [::]:80; root DIR; default_type text/html;
		location = / { return 200 ok; }
		location = /chunked { ssi on; }
	}
}`, "DIR", dir)
	r.must(os.WriteFile(filepath.Join(dir, "config"), []byte(config), 0o600))
	r.must(os.WriteFile(filepath.Join(dir, "chunked"), bytes.Repeat([]byte("x"), 100_000), 0o600))
	r.must(r.Server.Command(r.t.Context(), "nginx", "-e", "stderr", "-c", filepath.Join(dir, "config")).Start())
	enginetest.Eventually(r.t, "nginx listens", func() bool {
		c, err := r.Client.Dial("tcp", fmt.Sprint(r.on(80)[0]))
		return err == nil && c.Close() == nil
	})
	return func() uint64 {
		log, err := os.ReadFile(filepath.Join(dir, "access"))
		r.must(err)
		return uint64(bytes.Count(log, []byte("\n")))
	}
}
