package engine

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/xdptcp/xdptcp/engine/internal/link"
	"github.com/xdptcp/xdptcp/engine/internal/takeover"
)

// TakeoverConfig lets a new process take an engine's place without the loss of a
// connection. The zero value allows no takeover. docs/upgrades.md has the whole story.
//
// The new process calls Open with Inherit, opens its listeners, and calls
// [Engine.TakeOver]. Until that succeeds the old one serves, whatever goes wrong.
// Afterwards the old engine stops with a [TakenOverError].
//
// A connection goes to the listener at its old address, if the [Handler.Name] is
// the same, and otherwise to Handler. Connections that shared a worker still do.
type TakeoverConfig struct {
	// Program names the kind of program, and opts in. An engine gives way only to
	// one of the same name, in a process of root's or of its own user's.
	Program string

	// Inherit has Open prepare to take over from the engine on the interface. If
	// there is none, the engine starts as usual.
	Inherit bool

	// Patience is how long the engine stands still for a successor that gets no
	// further; default 2 seconds. The successor has 15 times as long to prepare. One that
	// was given up and still holds the sockets after another such time is killed.
	Patience time.Duration

	// Drain is for programs with net.Conns, which cannot move. It is called with true when
	// a successor is ready, to have them all closed within Patience, and with false if the
	// takeover then fails. Meanwhile new connections wait, for the successor's Accept.
	Drain func(draining bool)

	// Save writes what the program keeps apart from its connections, and Restore
	// reads that before any connection is restored. All workers are held meanwhile, so
	// both may use the workers' data, but nothing that waits for a worker. Save must
	// change nothing, as the engine may go on. An error ends the takeover.
	Save    func(*StateWriter) error
	Restore func(*StateReader) error

	// Handler returns the handler of a name, for connections that were dialled and those
	// of a listener that is gone or has become another kind. It is called as if on the
	// worker, at most once for each name. If there is none, the takeover fails.
	Handler func(w *Worker, name string) *Handler
}

const (
	defaultPatience = 2 * time.Second
	// Multiples of the patience, for the successor to prepare and to bind all queues.
	preparePatience, bindPatience = 15, 10
	// answerWithin is how long a successor waits for an engine that is stopped or stuck.
	answerWithin = 30 * time.Second
)

func (c *TakeoverConfig) patience() time.Duration { return cmp.Or(max(c.Patience, 0), defaultPatience) }

// TakenOverError is the [Engine.Err] of an engine whose connections live on in a
// successor. No handler hears of their end. It matches [net.ErrClosed].
type TakenOverError struct {
	PID int // the successor's, or zero if that is in another PID namespace
}

func (e *TakenOverError) Error() string { return fmt.Sprintf("process %d has taken over", e.PID) }

// Unwrap returns [net.ErrClosed].
func (*TakenOverError) Unwrap() error { return net.ErrClosed }

func isTakenOver(err error) bool {
	_, is := errors.AsType[*TakenOverError](err)
	return is
}

var errNotTakenOver = fmt.Errorf("the engine has yet to take over: call TakeOver first: %w", syscall.EAGAIN)

// succession is what an engine keeps for takeovers in both directions.
type succession struct {
	running context.Context // ends when the engine stops
	end     context.CancelCauseFunc

	predecessor  *predecessor // nil if there was none
	unverified   error        // about a process that may have been
	waiting      atomic.Bool  // for TakeOver
	turn         sync.Mutex   // of successors that are ready
	draining     atomic.Bool  // of TCPConns, for one of them
	shuttingDown atomic.Bool  // handlers are told to end their connections, which cannot be undone
	// dialsMoved counts the workers with inherited flows whose ports may be another's.
	dialsMoved atomic.Int32

	mu        sync.Mutex
	toPass    map[string]syscall.Conn
	inherited map[string]*os.File
}

// PassFile offers an open file or socket, such as a listener for metrics, to any
// successor, which gets it from [Engine.InheritedFile]. It stays the caller's. Nil
// withdraws the name, and so does closing the file.
func (e *Engine) PassFile(name string, f syscall.Conn) {
	s := &e.succession
	s.mu.Lock()
	defer s.mu.Unlock()
	if delete(s.toPass, name); f != nil {
		s.toPass[name] = f
	}
}

// InheritedFile returns, once, what the predecessor has given to [Engine.PassFile],
// or else nil. That process may use it until [Engine.TakeOver] has succeeded, which
// also closes the files that nobody has asked for.
func (e *Engine) InheritedFile(name string) *os.File {
	s := &e.succession
	s.mu.Lock()
	defer s.mu.Unlock()
	f := s.inherited[name]
	delete(s.inherited, name)
	return f
}

func (s *succession) offerFiles(w *takeover.Writer) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for name, f := range s.toPass {
		if raw, err := f.SyscallConn(); err == nil {
			_ = raw.Control(func(fd uintptr) { // fails only if it is closed
				w.Bool(true)
				w.String(name)
				w.CopyOf(int(fd))
			})
		}
	}
	w.Bool(false)
}

func (s *succession) inheritFiles(r *takeover.Reader) {
	for r.Bool() {
		if name := r.Text(); r.Check(s.inherited[name] == nil, "a file comes twice") {
			s.inherited[name] = os.NewFile(uintptr(r.File()), name)
		}
	}
}

// forgetPredecessor closes what is left of the offer.
func (s *succession) forgetPredecessor() {
	if s.predecessor == nil {
		return
	}
	s.predecessor.channel.Close()
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, f := range s.inherited {
		f.Close()
	}
	clear(s.inherited)
}

// openLayer opens the interfaces, or prepares to inherit them.
func (e *Engine) openLayer(owner link.Owner) (err error) {
	s, cfg := &e.succession, &e.cfg.Takeover
	s.running, s.end = context.WithCancelCause(context.Background())
	s.toPass, s.inherited = map[string]syscall.Conn{}, map[string]*os.File{}
	if owner.Movable = cfg.Program != ""; cfg.Inherit {
		if !owner.Movable {
			return errors.New("a takeover needs the program's name: set Takeover.Program")
		}
		owner.Inherit = e.meetPredecessor
	}
	switch e.layer, err = e.cfg.openLayer(owner); {
	case err == nil, !cfg.Inherit:
		return err
	case s.predecessor != nil:
		s.predecessor.channel.Refuse(err)
		s.forgetPredecessor()
		return s.predecessor.failed(err)
	case errors.Is(err, syscall.EBUSY) && s.unverified != nil:
		return fmt.Errorf("%w: %w", s.unverified, syscall.EBUSY)
	case errors.Is(err, syscall.EBUSY) && !errors.Is(err, takeover.ErrNotOffered):
		return fmt.Errorf("what runs on %s %w: %w", e.cfg.Interface, takeover.ErrNotOffered, err)
	}
	return err
}

// watch ends a takeover in which nothing has moved for some time. Calling stop ends the watch.
func watch(moved *atomic.Uint64, patience time.Duration, giveUp func(after time.Duration)) (stop func()) {
	const looks = 8
	ctx, stop := context.WithCancel(context.Background())
	go func() {
		for last, still := moved.Load(), 0; still < looks; {
			select {
			case <-ctx.Done():
				return
			case <-time.After(patience / looks):
			}
			if still++; moved.Load() != last {
				last, still = moved.Load(), 0
			}
		}
		giveUp(patience)
	}()
	return stop
}

// guarded runs one of the program's functions in a takeover, which a panic ends.
func guarded(f func() error) (err error) {
	defer func() {
		if v := recover(); v != nil {
			err = fmt.Errorf("the program panicked over its state: %v", v)
		}
	}()
	return f()
}
