package proxy

import (
	"github.com/xdptcp/xdptcp/proxy/internal/header"
	"github.com/xdptcp/xdptcp/proxy/internal/hello"
)

// What a worker holds of hellos that are not yet whole. Long ones may take only a
// part of it, so that they cannot keep the usual ones out.
const (
	usualHello                = 2 << 10
	heldLimit, longHellosHeld = 64 << 20, 16 << 20
	spareBuffers              = 256
)

func (r *relay) readHeader(s *session, data []byte) int {
	u := s.setup
	n, result := u.parser.Feed(data)
	switch result {
	case header.Invalid:
		r.abort(s, badHeader)
	case header.Done:
		if u.parser.Ends.Source.IsValid() {
			s.ends = u.parser.Ends
		}
		r.releaseParser(u)
		_ = s.conns[client].StopTimer()
		if r.route(s, helloToCome); s.phase == readingHello && n < len(data) {
			n += r.readHello(s, data[n:])
		}
	}
	return n
}

func (r *relay) releaseParser(u *setup) {
	if u.parser != nil {
		r.freeParsers.put(u.parser)
		u.parser = nil
	}
}

// route sends a client to its pool, or first waits for its hello if that is to come and matters.
func (r *relay) route(s *session, h hello.Result) {
	switch pl, why := s.frontend.decide(&facts{s.setup.peer, s.ends, h}); {
	case why != completed:
		r.abort(s, why)
	case pl != nil:
		r.beginConnecting(s, pl)
	default:
		s.phase = readingHello
		_ = s.conns[client].SetTimer(s.frontend.HelloTimeout)
	}
}

// readHello takes data only while the hello goes on beyond it. The last part stays
// with the engine, so a hello in one segment is never held here.
func (r *relay) readHello(s *session, data []byte) int {
	u := s.setup
	if len(u.held)+len(data) >= u.need {
		if r.hellos == nil {
			r.hellos, r.joined = new(hello.Parser), make([]byte, 0, hello.MaxSize)
		}
		stream := data
		if len(u.held) > 0 {
			stream = append(append(r.joined, u.held...), data[:min(len(data), hello.MaxSize-len(u.held))]...)
		}
		result := r.hellos.Parse(stream)
		if u.need = result.Need; u.need == 0 {
			r.endHello(s, result)
			return 0
		}
	}
	if !r.hold(u, data) {
		r.abort(s, evicted)
	}
	return len(data)
}

func (r *relay) endHello(s *session, h hello.Result) {
	_ = s.conns[client].StopTimer()
	r.route(s, h)
}

func (r *relay) hold(u *setup, data []byte) bool {
	if r.held >= heldLimit || r.held >= longHellosHeld && len(u.held)+len(data) > usualHello {
		return false
	}
	r.held -= cap(u.held)
	switch last := len(r.spare) - 1; {
	case u.held != nil:
	case last >= 0:
		u.held, r.spare = r.spare[last], r.spare[:last]
	default:
		u.held = make([]byte, 0, usualHello)
	}
	u.held = append(u.held, data...)
	r.held += cap(u.held)
	return true
}

// replay gives the backend what was read for routing, and then lets the client go on.
func (r *relay) replay(s *session) {
	u := s.setup
	if len(u.held) > 0 {
		n := r.forward(s, client, u.held)
		if u.held = u.held[:copy(u.held, u.held[n:])]; len(u.held) > 0 {
			return
		}
	}
	sawFIN := u.sawFIN
	r.releaseSetup(s)
	_ = s.conns[client].Resume()
	if sawFIN {
		r.passFIN(s, client)
	}
}

func (r *relay) releaseSetup(s *session) {
	u := s.setup
	if u == nil {
		return
	}
	r.releaseParser(u)
	r.leaveQueue(u)
	if r.held -= cap(u.held); u.held != nil && len(r.spare) < spareBuffers {
		r.spare = append(r.spare, u.held[:0])
	}
	r.freeSetups.put(u)
	s.setup = nil
}
