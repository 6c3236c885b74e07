package engine

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"sync"
	"time"

	"github.com/xdptcp/xdptcp/engine/internal/takeover"
)

// predecessor is the new engine's side of a takeover.
type predecessor struct {
	channel *takeover.Channel
	loads   []load // of its workers, when it made the offer

	once sync.Once
	err  error
}

type load struct {
	used   Limits
	locals int
}

func (p *predecessor) failed(err error) error {
	return fmt.Errorf("cannot take over from process %d: %w", p.channel.PID, err)
}

// meetPredecessor is the link layer's Owner.Inherit.
func (e *Engine) meetPredecessor(door takeover.Door) (*takeover.Reader, error) {
	c, err := door.Knock()
	if unverified, ok := errors.AsType[takeover.UnverifiedError](err); ok {
		e.succession.unverified, err = unverified, nil
	}
	if c == nil {
		return nil, err
	}
	p := &predecessor{channel: c}
	e.succession.predecessor = p
	e.succession.waiting.Store(true)
	ctx, giveUp := context.WithCancelCause(context.Background())
	defer giveUp(nil)
	defer watch(c.Moved, answerWithin, func(time.Duration) { giveUp(errNoAnswer) })()
	takeover.Reach("connected")
	undo, asked := c.Within(ctx), time.Now()
	var hello takeover.Writer
	hello.Uint(takeover.Version)
	hello.String(e.cfg.Takeover.Program)
	var r *takeover.Reader
	if err = c.Send(takeover.Hello, &hello); err == nil {
		r, err = c.Expect(takeover.Offer)
	}
	if undo(); err != nil {
		return nil, p.explain(ctx, err)
	}
	takeover.Reach("offered")
	if e.readOffer(r, asked); r.Err() != nil {
		return nil, r.Err()
	}
	return r, nil
}

var errNoAnswer = errors.New("it does not answer: see whether it is stopped or a handler blocks")

func (p *predecessor) explain(ctx context.Context, err error) error {
	if errors.Is(err, takeover.ErrLost) {
		err = p.channel.Explain(cmp.Or(context.Cause(ctx), err))
	}
	if errors.Is(err, takeover.ErrLost) {
		return errors.New("it has ended or has given up")
	}
	return err
}

func (e *Engine) readOffer(r *takeover.Reader, asked time.Time) {
	p := e.succession.predecessor
	if version := r.Uint(); version != takeover.Version {
		r.Fail(fmt.Errorf("its state has format %d, and this release reads up to %d: restart instead", version, takeover.Version))
	}
	for range r.Count() {
		count := func() int { return r.UpTo(math.MaxInt32) }
		p.loads = append(p.loads, load{Limits{Connections: count(), HalfOpen: count(), TimeWait: count(), Memory: r.UpTo(math.MaxInt)}, count()})
	}
	e.succession.inheritFiles(r)
	// The clock goes on, and never back. In another time namespace only the bounds are of use.
	then, machineThen := time.Duration(r.Int()), time.Duration(r.Int())
	if r.Check(len(p.loads) > 0 && then >= 0 && then < math.MaxInt64/2, "the offer has no worker or no time") {
		now := time.Now()
		since := takeover.MachineTime() - machineThen
		if most := time.Since(asked); since < 0 || since > most {
			since = most
		}
		e.started = now.Add(-then - since)
	}
}

// TakeOver moves the connections of the engine that Open has found into this one, and
// returns once they are served here. Call it when all listeners are open. Until then the
// workers run only what Serve and Do give them: Timers wait, and dials fail.
//
// If there was nothing to take over, it returns nil at once. After an error this engine
// has stopped, and the other serves on.
func (e *Engine) TakeOver() error {
	p := e.succession.predecessor
	if p == nil {
		return nil
	}
	p.once.Do(func() {
		if p.err = e.whileRunning(e.takeOver); p.err != nil {
			<-e.done
		}
	})
	return p.err
}

// whileRunning keeps the engine from releasing anything until f has returned.
func (e *Engine) whileRunning(f func() error) error {
	e.mu.Lock()
	err := e.err
	if err == nil {
		e.running.Add(1)
		defer e.running.Done()
	}
	if e.mu.Unlock(); err != nil {
		return err
	}
	return f()
}
