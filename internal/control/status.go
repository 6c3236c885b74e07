package control

import (
	"encoding/gob"
	"errors"
	"time"

	"github.com/xdptcp/xdptcp/tcb"
)

// statusWithin is ample for every worker to take one turn.
const statusWithin = 5 * time.Second

// Status is how an engine is doing on one of its interfaces.
type Status struct {
	XDPMode         string
	Bypassed        bool // a tc program steers in its place now
	ZeroCopy        bool
	WhyCopy         string
	Members         []string // the devices that are served in its place
	Queues, Workers int
	Up              bool
	Problem         string // why the engine is not ready, on any of its interfaces
}

// ErrNoStatus is the answer of an engine from before there was a status.
var ErrNoStatus = errors.New("it is of an earlier version, which does not report its state")

// sendStatus answers before it turns to the workers, as one may be stuck.
func (s *Server) sendStatus(out *gob.Encoder) error {
	status := s.engine.Status()
	status.Workers = len(s.workers)
	if err := out.Encode(reply{Status: &status}); err != nil {
		return err
	}
	for _, w := range s.workers {
		if _, err := w.Survey(0, 1, func(tcb.Status) {}); err != nil {
			return errStopping(err)
		}
	}
	return nil
}

// Status asks the engine how it is doing. A worker that does not turn is a Problem too.
func (c *Client) Status() (*Status, error) {
	c.patience = min(c.patience, statusWithin)
	r, err := c.ask(request{Command: commandStatus})
	switch {
	case r.refuses(commandStatus):
		return nil, ErrNoStatus
	case err != nil:
		return nil, err
	case r.Status == nil:
		return nil, ErrNoStatus
	}
	if _, err := c.nextSoon(); err != nil && r.Status.Problem == "" {
		r.Status.Problem = err.Error()
	}
	return r.Status, nil
}
