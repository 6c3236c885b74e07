package telemetry

import (
	"log/slog"
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/internal/rig/labtest"
)

func TestClosingIsNoError(t *testing.T) {
	var log labtest.Output
	// Moved is asked between the closing of the socket and that of the server.
	s, err := Listen("127.0.0.1:0", Config{
		Log: slog.New(slog.NewTextHandler(&log, nil)), Moved: func() bool { time.Sleep(20 * time.Millisecond); return false },
	})
	if err != nil {
		t.Fatal(err)
	}
	s.Serve()
	_ = s.Close()
	if time.Sleep(40 * time.Millisecond); log.String() != "" {
		t.Error(log.String())
	}
}
