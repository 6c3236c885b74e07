package control

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/gob"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/xdptcp/xdptcp/tcb"
)

const (
	// Listings and captures last as long as their clients like. They get only some of
	// the sessions, so that an operator can always drain a backend.
	maxSessions    = 64
	maxInspections = 8

	maxRequest = 64 << 10

	// patience is how long a client may take over its request, and over the
	// last replies once the engine has stopped.
	patience = time.Second

	// surveyStep bounds a worker's share of a listing in one turn.
	surveyStep = 128
)

// Worker is one worker's share of an interface. Its methods wait for the
// worker, and fail if the engine is stopping.
type Worker interface {
	// Survey runs [tcb.Stack.Survey].
	Survey(from, n int, visit func(tcb.Status)) (next int, err error)
	// SetTap starts or stops offering every frame to the tap.
	SetTap(t *Tap, on bool) error
}

// Engine is the engine as one interface's server sees it. Its methods answer
// even while a worker is stuck.
type Engine interface {
	Status() Status
	Overview() *Overview
}

// Server answers for one interface.
type Server struct {
	listener    *net.UnixListener
	workers     []Worker
	engine      Engine
	slots       chan struct{}
	inspections chan struct{}
	closed      context.Context
	close       context.CancelFunc
	running     sync.WaitGroup
}

// Listen starts a server in the network namespace of the calling thread.
func Listen(ifindex int, workers []Worker, engine Engine) (*Server, error) {
	ln, err := net.ListenUnix("unix", &net.UnixAddr{Net: "unix", Name: namePrefix(ifindex) + rand.Text()})
	if err != nil {
		return nil, err
	}
	s := &Server{listener: ln, workers: workers, engine: engine}
	s.slots, s.inspections = make(chan struct{}, maxSessions), make(chan struct{}, maxInspections)
	s.closed, s.close = context.WithCancel(context.Background())
	s.running.Go(s.accept)
	return s, nil
}

// Close ends the server and its sessions. Captures get their last frames.
func (s *Server) Close() {
	s.close()
	s.listener.Close()
	s.running.Wait()
}

func (s *Server) accept() {
	for s.closed.Err() == nil {
		c, err := s.listener.AcceptUnix()
		if err != nil { // closed, or out of descriptors for now
			select {
			case <-s.closed.Done():
			case <-time.After(100 * time.Millisecond):
			}
			continue
		}
		peer, err := peerOf(c)
		if err != nil || !isRootOrUs(peer) {
			refuse(c, errNotAllowed)
			continue
		}
		select {
		case s.slots <- struct{}{}:
			s.running.Go(func() { s.serve(c, peer); <-s.slots })
		default:
			refuse(c, fmt.Errorf("the engine is answering %d commands already: try again", maxSessions))
		}
	}
}

var errNotAllowed = errors.New("only root and the engine's own user may inspect it: use sudo")

// refuse cannot block, since a new socket has room for its one reply.
func refuse(c *net.UnixConn, why error) {
	_ = gob.NewEncoder(c).Encode(reply{Last: true, Error: why.Error()})
	c.Close()
}

func (s *Server) serve(c *net.UnixConn, peer *credentials) {
	defer c.Close()
	var req request
	_ = c.SetReadDeadline(time.Now().Add(10 * patience))
	defer context.AfterFunc(s.closed, func() { _ = c.SetDeadline(time.Now().Add(patience)) })()
	if gob.NewDecoder(io.LimitReader(c, maxRequest)).Decode(&req) != nil {
		return
	}
	out := gob.NewEncoder(c)
	var err error
	switch req.Command {
	case commandConns:
		err = s.inspect(func() error { return s.listConns(out, &req.Filter) })
	case commandCapture:
		err = s.inspect(func() error { return s.capture(c, out, &req) })
	case commandStatus:
		err = s.sendStatus(out)
	case commandOverview:
		err = out.Encode(reply{Overview: s.engine.Overview()})
	case commandTopic:
		var body []byte
		body, err = answerTopic(peer, &req)
		if s.closed.Err() != nil { // the answer may be why, and have taken longer than the client has for it
			_ = c.SetDeadline(time.Now().Add(patience))
		}
		if err == nil {
			err = out.Encode(reply{Body: body})
		}
	default:
		err = fmt.Errorf(unknownCommand+": use the xdptcp of its own version", req.Command)
	}
	last := reply{Last: true}
	if err != nil {
		last.Error = err.Error()
	}
	_ = out.Encode(last) // nobody is left to tell
}

func (s *Server) inspect(run func() error) error {
	select {
	case s.inspections <- struct{}{}:
		defer func() { <-s.inspections }()
		return run()
	default:
		return fmt.Errorf("the engine is being inspected %d times already: end another conns or capture", maxInspections)
	}
}

func errStopping(cause error) error { return fmt.Errorf("the engine is stopping: %w", cause) }

// listConns has the workers only copy. The rest is done between their steps.
func (s *Server) listConns(out *gob.Encoder, filter *Filter) (err error) {
	seen, conns := make([]tcb.Status, 0, 2*surveyStep), []Conn(nil)
	note := func(st tcb.Status) { seen = append(seen, st) }
	for i, w := range s.workers {
		for at, more := 0, true; more; more = at != 0 {
			seen, conns = seen[:0], conns[:0]
			if at, err = w.Survey(at, surveyStep, note); err != nil {
				return errStopping(err)
			}
			for j := range seen {
				if st := &seen[j]; filter.matchStatus(st) && (i == 0 || st.State != tcb.Listen) {
					conns = append(conns, connOf(st, i))
				}
			}
			if err := out.Encode(reply{Conns: conns}); err != nil {
				return err
			}
		}
	}
	return nil
}

func (s *Server) capture(c *net.UnixConn, out *gob.Encoder, req *request) error {
	var taps []*Tap
	removeTaps := sync.OnceFunc(func() {
		for i, t := range taps {
			_ = s.workers[i].SetTap(t, false) // a worker that refuses has stopped
		}
	})
	defer removeTaps()
	for _, w := range s.workers {
		t := newTap(req.Filter, req.SnapLength)
		if err := w.SetTap(t, true); err != nil {
			return errStopping(err)
		}
		taps = append(taps, t)
	}
	if err := out.Encode(reply{}); err != nil { // tells the client that nothing will be missed from now on
		return err
	}

	wanted, end := context.WithCancel(s.closed)
	defer end()
	_ = c.SetReadDeadline(time.Time{})
	s.running.Go(func() { _, _ = io.Copy(io.Discard, c); end() })
	tick := time.NewTicker(collectEvery)
	defer tick.Stop()
	var r reply
	for {
		select {
		case <-wanted.Done():
			removeTaps()
			return sendFrames(out, taps, &r)
		case <-tick.C:
			if err := sendFrames(out, taps, &r); err != nil {
				return err
			}
		}
	}
}

func sendFrames(out *gob.Encoder, taps []*Tap, r *reply) error {
	r.Frames, r.Missed = r.Frames[:0], 0
	for _, t := range taps {
		b := t.collect()
		r.Frames, r.Missed = append(r.Frames, b.frames...), r.Missed+b.missed
	}
	if len(r.Frames) == 0 && r.Missed == 0 {
		return nil
	}
	slices.SortStableFunc(r.Frames, func(a, b Frame) int { return cmp.Compare(a.UnixNano, b.UnixNano) })
	return out.Encode(r)
}
