package proxy

import (
	"encoding/json"
	"errors"
	"net/netip"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
)

func TestRemovedFrontendAndBackendDrain(t *testing.T) {
	r := newRig(t)
	r.namedBackends(2)
	r.start(file("", "backends = 'FAR4:1'"))
	_, old := r.visit(r.Client.IPv4, r.front(80))
	r.reload("[frontend.g]\nlisten = ':81'\npool = 'q'\n[pool.q]\nbackends = 'FAR4:2'")
	r.wantVisits(1, "refused:1")
	if name, _ := r.visit(r.Client.IPv4, r.front(81)); name != "b" {
		t.Errorf("the new frontend leads to %s", name)
	}
	r.wantAlive(old)
	r.await(1, "backend_connections", "p")
	old.Close()
	r.await(0, "frontend_connections_total", "f") // forgotten once drained
	r.await(0, "backend_connections_total", "p")
}

func TestFailedReloadChangesNothing(t *testing.T) {
	r := newRig(t)
	r.namedBackends(2)
	r.start(file("", "backends = 'FAR4:1'"))
	taken, err := r.Server.Listen("tcp", ":82")
	r.must(err)
	defer taken.Close()
	next := "[frontend.f]\npool = 'p'\nlisten = ['OWN4:80', ':81', ':82']\n[pool.p]\nbackends = 'FAR4:2'"
	if err := r.proxy.Reload(r.parse(next)); !errors.Is(err, syscall.EADDRINUSE) {
		t.Fatalf("got %v, want EADDRINUSE", err)
	}
	six := netip.AddrPortFrom(r.Server.IPv6, 80)
	onSix, old := r.visit(r.Client.IPv6, six)
	if onNew, _ := r.visit(r.Client.IPv4, r.front(81)); onSix != "a" || onNew != "refused" {
		t.Fatalf("the old listener leads to %s and the rejected one to %s", onSix, onNew)
	}

	taken.Close()
	r.reload(next)
	r.wantVisits(1, "b:1")
	r.wantAlive(old)
	if name, _ := r.visit(r.Client.IPv6, six); name != "refused" {
		t.Errorf("the narrowed listener leads to %s", name)
	}
}

func TestConnectionLogFollowsRotation(t *testing.T) {
	r := newRig(t)
	r.namedBackends(1)
	path := filepath.Join(t.TempDir(), "log")
	text := "connection_log = '" + path + "'\n" + file("", "backends = ['FAR4:9', {address = 'FAR4:1', backup = true}]"+unchecked)
	r.start(text)
	for range 2 {
		_, c := r.visit(r.Client.IPv4, r.front(80))
		r.wantAlive(c)
		c.Close()
		var got map[string]any
		enginetest.Eventually(t, "the log has one line", func() bool {
			line, _ := os.ReadFile(path)
			return json.Unmarshal(line, &got) == nil
		})
		for field, want := range map[string]any{
			"frontend": "f", "client": c.LocalAddr().String(), "destination": r.front(80).String(), "pool": "p", "backend": r.expand("FAR4:1"),
			"bytes_from_client": 1.0, "bytes_from_backend": 2.0, "retries": 1.0, "result": "completed",
		} {
			if got[field] != want {
				t.Errorf("%s is %v, want %v", field, got[field], want)
			}
		}
		if got["time"] == nil || got["connect_seconds"].(float64) <= 0 || got["duration_seconds"].(float64) < got["connect_seconds"].(float64) {
			t.Errorf("the times are wrong in %v", got)
		}
		r.must(os.Rename(path, path+".1"))
		r.reload(text)
	}
}
