package telemetry

import (
	"fmt"
	"sync"
	"time"

	"github.com/xdptcp/xdptcp/engine"
)

// pulsePatience is how long a worker may take over one turn.
const pulsePatience = 2 * time.Second

// Pulse checks that an engine's workers are turning. The zero value is ready.
type Pulse struct {
	mu sync.Mutex
	// A worker that is stuck is asked only once, however often it is checked.
	asked map[*engine.Worker]chan struct{}
}

// Check returns an error if the engine has stopped or a worker does not answer.
func (p *Pulse) Check(e *engine.Engine) error {
	giveUp := time.After(pulsePatience)
	for _, w := range e.Workers() {
		select {
		case <-p.ask(w):
		case <-e.Done():
		case <-giveUp:
			return fmt.Errorf("worker %d has not answered for %v", w.Index(), pulsePatience)
		}
	}
	return e.Err()
}

func (p *Pulse) ask(w *engine.Worker) <-chan struct{} {
	p.mu.Lock()
	defer p.mu.Unlock()
	if answer := p.asked[w]; answer != nil {
		select {
		case <-answer:
		default:
			return answer
		}
	}
	if p.asked == nil {
		p.asked = map[*engine.Worker]chan struct{}{}
	}
	answer := make(chan struct{})
	p.asked[w] = answer
	if w.Do(func() { close(answer) }) != nil {
		close(answer) // the engine is stopping, and its Err says why
	}
	return answer
}
