//go:build linux

package takeover

import (
	"context"
	"errors"
	"os"
	"runtime"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

var errWhy = errors.New("another has won")

func newPair(t *testing.T) (own, other *Channel) {
	t.Helper()
	parent := newChannel(nil, 0)
	var w Writer
	own, err := parent.Branch(&w)
	if err == nil {
		other, err = parent.TakeBranch(NewReader(nil, w.files...))
	}
	if err != nil {
		t.Fatal(err)
	}
	own.grace, other.grace = time.Minute, time.Minute
	t.Cleanup(func() { own.Close(); other.Close() })
	return own, other
}

func await(ok func() bool) {
	for !ok() {
		runtime.Gosched()
	}
}

func awaitInput(c *Channel) {
	raw, _ := c.conn.SyscallConn()
	_ = raw.Read(func(fd uintptr) bool {
		n, _ := unix.IoctlGetInt(int(fd), unix.SIOCINQ)
		return n > 0
	})
}

func wantRefusal(t *testing.T, err error) {
	t.Helper()
	if err != RefusedError(errWhy.Error()) {
		t.Errorf("got %v, want the refusal", err)
	}
}

func TestARefusalFollowsAMessageThatCouldNotBegin(t *testing.T) {
	own, other := newPair(t)
	ctx, interrupt := context.WithCancel(t.Context())
	undo := own.Within(ctx)
	interrupt()
	await(own.interrupted.Load)
	if err := own.SendText(Draft, []byte("text")); err != ErrLost {
		t.Errorf("sending gave %v", err)
	}
	undo()
	own.Refuse(errWhy)
	own.Close()
	_, _, err := other.Next()
	wantRefusal(t, err)
}

func TestARefusalFollowsAMessageThatWasInterrupted(t *testing.T) {
	const size = 8 * pipeBytes
	own, other := newPair(t)
	ctx, interrupt := context.WithCancel(t.Context())
	go func() {
		var w Writer
		w.Append(make([]byte, size))
		w.CopyOf(int(os.Stderr.Fd()))
		undo := own.Within(ctx)
		_ = own.Send(Offer, &w)
		undo()
		own.Refuse(errWhy)
		own.conn.Close()
	}()
	awaitInput(other)
	interrupt()
	await(own.interrupted.Load)
	if r, err := other.Expect(Offer); err != nil || len(r.text) != size || len(r.files) != 1 {
		t.Fatalf("the message has not come whole: %v", err)
	}
	_, _, err := other.Next()
	wantRefusal(t, err)
}

func TestAReaderThatHangsHoldsAWriterOnlyForItsGrace(t *testing.T) {
	own, other := newPair(t)
	own.grace = time.Millisecond
	ctx, interrupt := context.WithCancel(t.Context())
	defer own.Within(ctx)()
	go func() { awaitInput(other); interrupt() }()
	if err := own.SendText(Draft, make([]byte, 8*pipeBytes)); err != ErrLost || !own.broken {
		t.Errorf("sending gave %v", err)
	}
}

func TestARefusalIsFoundBehindUnreadMessages(t *testing.T) {
	own, other := newPair(t)
	for range 3 {
		if err := own.SendText(Draft, []byte("text")); err != nil {
			t.Fatal(err)
		}
	}
	own.Refuse(errWhy)
	own.Close()
	wantRefusal(t, other.Explain(other.SendText(Freeze, nil)))
}
