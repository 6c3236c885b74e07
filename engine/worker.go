package engine

import (
	"errors"
	"runtime"
	"sync/atomic"
	"time"

	"github.com/xdptcp/xdptcp/engine/internal/handover"
	"github.com/xdptcp/xdptcp/engine/internal/kernel"
	"github.com/xdptcp/xdptcp/engine/internal/link"
	"github.com/xdptcp/xdptcp/engine/internal/metrics"
	"github.com/xdptcp/xdptcp/seg"
	"github.com/xdptcp/xdptcp/tcb"
)

// upkeepEvery is how often the kernel is reminded of the next hops in use and
// unused dial targets are forgotten.
const upkeepEvery = time.Minute

// After longAbsence a worker takes up to longestBacklog frames in one turn. Doing so
// sooner would wake more goroutines at once than stay in the cache.
const longAbsence, longestBacklog = 20 * time.Millisecond, 8192

// linksInAPage is the padding that keeps two workers' counters a page apart.
const linksInAPage = 8

// Worker is a thread pinned to one CPU that owns some receive queues and the
// connections on them. One that has a [TCPConn] listener or dial moves among
// threads and goroutines while the program is short of processors. Index and Do
// may be called from anywhere; the other methods only on the worker, from a
// handler, a timer or a function given to Do.
type Worker struct {
	engine     *Engine
	index, cpu int
	port       link.Port
	stack      *tcb.Stack
	local      *kernel.Stack

	inputs       []link.Input
	nextInput    int
	backlogUntil tcb.Time
	frames       [rxBatch][]byte
	in           seg.Segment
	queued       int // by Conn.Send since the last transmit
	taps         taps
	tapOut       link.Tap // nil unless there are taps

	bindings bindings
	targets  map[link.Remote]*target

	directory *handover.Directory // nil for the only worker

	links        []metrics.Link // by seg.Link
	counters     metrics.Stack
	dialsRefused uint64 // by fullWithLocals

	now      tcb.Time // read once a turn
	turnedAt tcb.Time // when the last turn began
	open     int      // connections that have yet to see OnClose
	maxOpen  int
	busy     time.Duration
	timers   timerHeap
	letters  []letter
	panics   panicLog
	streams  *streams // nil until the first Listen or DialContext

	callbacks
	workerSuccession

	thread  thread
	sharing sharing

	shutdown shutdown
	hurry    atomic.Bool // stop without lingering

	_      [64]byte // what follows is written by other threads
	mail   mailbox
	inbox  handover.Inbox
	stats  statsCache
	relief relief

	_ [4096]byte // keeps another worker's out of this page, in which the CPU prefetches
}

func newWorker(e *Engine, index, cpu, links int, cfg tcb.Config) *Worker {
	w := &Worker{engine: e, index: index, cpu: cpu, port: e.layer.Port(index), targets: map[link.Remote]*target{}}
	w.bindings.byKey = map[bindingKey]*binding{}
	w.mail.wakes = map[Conn]uint64{}
	w.heir = e.succession.predecessor != nil
	w.links = make([]metrics.Link, links, links+linksInAPage)
	if len(e.circle) > 1 {
		w.directory = &e.circle[index]
		w.directory.MakeRoom(cfg.Limits.Connections + cfg.Limits.HalfOpen + cfg.Limits.TimeWait)
		cfg.Track = w.directory.Track
	}
	cfg.Backlogged, cfg.Starved = w.backlogged, w.relief.crowded.Load
	w.stack = tcb.New(e.now(), (*application)(w), w.port, cfg)
	w.local = w.newLocalStack(cfg.Limits)
	return w
}

// Index returns the worker's position in [Engine.Workers].
func (w *Worker) Index() int { return w.index }

// Now returns the time since the engine was opened, as read at the start of
// the worker's present turn.
func (w *Worker) Now() time.Duration { return time.Duration(w.now) }

// Do runs f on the worker soon, in the order of the calls, and does not wait
// for it. If the engine is stopping, f does not run and the error says why.
func (w *Worker) Do(f func()) error {
	if f == nil {
		return errors.New("no function to run: give Do one")
	}
	return w.mail.post(letter{run: f})
}

// call is Do that waits.
func (w *Worker) call(f func() error) error {
	err, done := errPanicked, make(chan struct{})
	if err := w.Do(func() { defer close(done); err = f() }); err != nil {
		return err
	}
	<-done
	return err
}

var errPanicked = errors.New("the function run on the worker panicked: see the log")

func (w *Worker) stop(cause error) { w.mail.stop(cause) }

func (w *Worker) start() error {
	if err := w.mail.init(); err != nil {
		return err
	}
	if err := w.openLocalStack(); err != nil {
		w.mail.close()
		return err
	}
	w.refresh()
	pinned := make(chan error)
	w.engine.running.Add(1)
	goOnOwnThread(func() {
		defer w.engine.running.Done()
		defer w.mail.close()
		defer w.sharing.close()
		defer w.local.Stop()
		err := w.pin()
		if pinned <- err; err == nil {
			w.run()
		}
	})
	return <-pinned
}

// goOnOwnThread runs f on a thread that ends with it, so that its affinity
// passes to no other goroutine. The main thread cannot end, so it is held aside
// until another has been found.
func goOnOwnThread(f func()) {
	go func() {
		runtime.LockOSThread()
		if !onMainThread() {
			f()
			return
		}
		locked := make(chan struct{})
		goOnOwnThread(func() { close(locked); f() })
		<-locked
		runtime.UnlockOSThread()
	}()
}

func (w *Worker) run() {
	w.relief.baton.Lock() // for good, once the loop has ended
	defer w.relief.stop()
	defer func() {
		if !w.shutdown.finished {
			w.loseTurn()
		}
	}()
	w.now = w.engine.now()
	var upkeep *Timer
	upkeep = w.NewTimer(func() {
		w.refresh()
		w.forgetIdleTargets()
		upkeep.Reset(upkeepEvery)
	})
	upkeep.Reset(upkeepEvery)
	w.awaitTakeOver()

	for lastWork := w.now; !w.shutdown.finished; {
		if w.hold != nil {
			w.beHeld()
			continue
		}
		if !w.timedTurn() {
			w.wait(lastWork)
			continue
		}
		if w.streams != nil && !w.leavesLoop() { // in a crowd nobody would recall it
			w.yield()
			w.now = w.engine.now()
		}
		lastWork = w.now
	}
	w.stats.store(w.snapshot())
}

// leavesLoop reports that the worker's own goroutine has something else to do than turns.
func (w *Worker) leavesLoop() bool { return w.shutdown.finished || w.hold != nil }

// timedTurn is turn that leaves w.now fresh.
func (w *Worker) timedTurn() (worked bool) {
	began := w.now
	worked = w.turn()
	if w.now = w.engine.now(); worked {
		w.busy += w.now.Sub(began)
	}
	return worked
}

// turn is one pass of the packet loop. It reports whether there was any work.
func (w *Worker) turn() bool {
	frames, called := w.receive(), false
	if w.now.Sub(w.turnedAt) > longAbsence { // what has come meanwhile goes before any timer
		if frames > 0 {
			frames += w.receiveBacklog()
		}
		called = w.advanceLocal()
	}
	w.turnedAt = w.now
	w.stack.Advance(w.now)
	called = w.runTimers() || called
	called = w.mail.waiting.Load() && w.readMail() || called
	called = w.advanceLocal() || called
	if called {
		w.stack.Advance(w.now)
	}
	if w.shutdown.begun {
		called = w.continueShutdown() || called
	}
	frames += w.transmit()
	if w.streams != nil {
		w.streams.wakeReady(w.mail.parking.Load() != nil)
	}
	return frames > 0 || called
}

func (w *Worker) advanceLocal() (ready bool) {
	if ready = w.local.Ready(w.now); ready {
		w.local.Advance()
	}
	return ready
}

// receiveBacklog comes before the timers, or they would retransmit what has been
// acknowledged further down the queue.
func (w *Worker) receiveBacklog() (frames int) {
	for n := rxBatch; n > 0 && frames < longestBacklog; frames += n {
		if w.stack.RepliesWaiting() >= rxBatch {
			w.transmit()
		}
		n = w.receive()
	}
	return frames
}

func (w *Worker) transmit() int {
	w.queued = 0
	return w.port.Transmit(w.stack, w.tapOut)
}

func (w *Worker) readMail() bool {
	letters, newLinks, stopCause := w.mail.take(w.letters[:0])
	if newLinks {
		w.refresh()
	}
	w.letters = letters
	for i, l := range letters {
		letters[i] = letter{} // the rest are there for loseTurn
		switch {
		case l.serve != nil:
			l.serve.serve()
		case l.run != nil:
			w.protect(l.run)
		default:
			w.wake(l.wake)
		}
	}
	if stopCause != nil {
		w.beginStopping(stopCause)
	}
	return len(letters) > 0
}
