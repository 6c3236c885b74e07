// Package enginetest opens engines in the lab and checks what they carry.
package enginetest

import (
	"bytes"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"net"
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/internal/rig/lab"
)

// Patience bounds every wait, generously enough for a loaded machine.
const Patience = time.Minute

// Open opens an engine on the host's interface until the test ends.
func Open(t testing.TB, h *lab.Host, cfg engine.Config) *engine.Engine {
	t.Helper()
	cfg.Interface = h.Interface
	if _, isTest := t.(*testing.T); isTest && cfg.Logger == nil {
		cfg.Logger = slog.New(slog.NewTextHandler(t.Output(), nil))
	}
	var e *engine.Engine
	if err := h.Do(func() (err error) { e, err = engine.Open(cfg); return err }); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { e.Close() })
	return e
}

// Echo is a handler that sends back what it receives.
func Echo(*engine.Worker) *engine.Handler {
	return &engine.Handler{
		OnData: func(c engine.Conn, data []byte) int {
			n, _ := c.Send(data)
			return n
		},
		OnWritable: func(c engine.Conn) { _ = c.Resume() },
	}
}

// Stream returns size seeded random bytes.
func Stream(size int64) io.Reader { return io.LimitReader(rand.NewChaCha8([32]byte{}), size) }

// CheckStream reads r to its end, which must be that of Stream(size).
func CheckStream(r io.Reader, size int64) error {
	stream, got, want := Stream(size), make([]byte, 64<<10), make([]byte, 64<<10)
	for at := int64(0); ; {
		n, err := r.Read(got)
		if m, _ := io.ReadFull(stream, want[:n]); !bytes.Equal(got[:n], want[:m]) {
			return fmt.Errorf("wrong data within %d bytes after offset %d", n, at)
		}
		if at += int64(n); err == io.EOF && at == size {
			return nil
		} else if err != nil {
			return fmt.Errorf("after %d of %d bytes: %w", at, size, err)
		}
	}
}

// CheckEcho sends size bytes and a FIN, expects the same back, and closes c.
func CheckEcho(c net.Conn, size int64) error {
	defer c.Close()
	if err := c.SetDeadline(time.Now().Add(Patience)); err != nil {
		return err
	}
	sent := make(chan error, 1)
	go func() {
		_, err := io.Copy(c, Stream(size))
		if err == nil {
			err = c.(interface{ CloseWrite() error }).CloseWrite()
		}
		sent <- err
	}()
	if err := CheckStream(c, size); err != nil {
		return err
	}
	return <-sent
}

// VerifyEcho is CheckEcho that fails the test.
func VerifyEcho(t testing.TB, c net.Conn, size int64) {
	t.Helper()
	if err := CheckEcho(c, size); err != nil {
		t.Fatalf("echo with %v: %v", c.RemoteAddr(), err)
	}
}

// Eventually waits until ok returns true.
func Eventually(t testing.TB, what string, ok func() bool) {
	t.Helper()
	for end := time.Now().Add(Patience); !ok(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(end) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}
