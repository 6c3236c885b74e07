package engine

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync/atomic"
	"syscall"

	"github.com/xdptcp/xdptcp/engine/internal/link"
	"github.com/xdptcp/xdptcp/tcb"
)

// Server is a listener of the handler API.
type Server struct {
	engine *Engine
	local  netip.AddrPort // as tcb.Passive takes it
	link   link.Listener

	onClose func() // guarded by Engine.serveMu

	// holds counts the workers that listen or still have connections, and one for
	// being open. Until it reaches zero the address is steered and reserved.
	holds atomic.Int32

	closed bool // guarded by Engine.serveMu
}

// Serve listens on an address, given as for [net.Listen], and serves its
// connections on the workers. It calls newHandler once on each worker, so that
// each can have state of its own. The port is also reserved in the kernel, so a
// conflict either way gives EADDRINUSE. Peers on this machine are served too.
func (e *Engine) Serve(network, address string, newHandler func(*Worker) *Handler) (*Server, error) {
	s, err := e.serve(network, address, newHandler, func() {})
	if err != nil {
		return nil, &net.OpError{Op: "listen", Net: network, Err: err}
	}
	return s, nil
}

func familyOf(network string) (link.Family, error) {
	switch network {
	case "tcp":
		return link.DualStack, nil
	case "tcp4":
		return link.IPv4, nil
	case "tcp6":
		return link.IPv6, nil
	}
	return 0, net.UnknownNetworkError(network)
}

// listenAddr returns the address in the form of [tcb.Passive].
func listenAddr(network, address string) (netip.AddrPort, link.Family, error) {
	family, err := familyOf(network)
	if err != nil {
		return netip.AddrPort{}, 0, err
	}
	resolved, err := net.ResolveTCPAddr(network, address)
	if err != nil {
		return netip.AddrPort{}, 0, err
	}
	ip := resolved.AddrPort().Addr().Unmap().WithZone("")
	switch {
	case ip.IsMulticast():
		return netip.AddrPort{}, 0, fmt.Errorf("%s is a multicast address, which TCP cannot use: listen on one of the host's, or on :%d: %w",
			ip, resolved.Port, syscall.EADDRNOTAVAIL)
	case ip.IsValid() && !ip.IsUnspecified():
	case family == link.IPv4:
		ip = netip.IPv4Unspecified()
	case family == link.IPv6:
		ip = netip.IPv6Unspecified()
	default:
		ip = netip.Addr{}
	}
	return netip.AddrPortFrom(ip, uint16(resolved.Port)), family, nil
}

func (e *Engine) serve(network, address string, newHandler func(*Worker) *Handler, onClose func()) (*Server, error) {
	local, family, err := listenAddr(network, address)
	if err != nil {
		return nil, err
	}
	e.serveMu.Lock()
	defer e.serveMu.Unlock()
	s, err := e.reserve(local, family)
	if err != nil {
		return nil, err
	}
	s.onClose = onClose
	for _, w := range e.workers {
		if err = w.call(func() error { return w.listen(s, newHandler(w)) }); err != nil {
			break
		}
	}
	if err == nil {
		err = cmp.Or(s.link.Steer(), e.Err())
	}
	if err != nil {
		_ = s.close() // it is open
		return nil, err
	}
	return s, nil
}

func (e *Engine) reserve(local netip.AddrPort, family link.Family) (*Server, error) {
	if err := e.Err(); err != nil {
		return nil, err
	}
	l, err := e.layer.Reserve(local, family)
	if err != nil {
		return nil, cmp.Or(e.Err(), err)
	}
	s := &Server{engine: e, local: netip.AddrPortFrom(local.Addr(), l.Addr().Port()), link: l}
	s.holds.Store(1)
	e.mu.Lock()
	defer e.mu.Unlock()
	e.servers = append(e.servers, s)
	return s, nil
}

func (w *Worker) listen(s *Server, h *Handler) error {
	if h == nil {
		return errors.New("the handler is nil: return one for every worker")
	}
	b := w.bindings.add(bindingKey{server: s}, h)
	passive := tcb.Passive{Local: s.local, Tag: b.tag, Options: h.Options, Admit: w.admission(s, h)}
	if err := w.stack.Listen(passive); err != nil {
		w.bindings.remove(b)
		return err
	}
	b.listening = true
	s.holds.Add(1)
	return w.listenLocally(s, passive, h)
}

// admission asks the link layer, about the segment in hand, before the handler.
func (w *Worker) admission(s *Server, h *Handler) func(local, remote netip.AddrPort) Admission {
	admit := w.guardAdmit(h.Admit)
	return func(local, remote netip.AddrPort) Admission {
		if w.fullWithLocals() {
			return Ignore
		}
		if answer := s.link.Admits(&w.in); answer != Accept || admit == nil {
			return answer
		}
		return admit(local, remote)
	}
}

func (w *Worker) unlisten(b *binding) {
	if b != nil && b.listening {
		b.listening = false
		_ = w.stack.Unlisten(b.server.local) // it is there
		w.local.Unlisten(b.tag)
		w.releaseIfDrained(b)
	}
}

func (w *Worker) releaseIfDrained(b *binding) {
	if !b.listening && b.open == 0 {
		w.bindings.remove(b)
		b.server.release()
	}
}

func (s *Server) release() {
	if s.holds.Add(-1) > 0 {
		return
	}
	e := s.engine
	e.mu.Lock()
	stopping := e.err != nil
	e.servers = slices.DeleteFunc(e.servers, func(other *Server) bool { return other == s })
	e.mu.Unlock()
	if !stopping { // or else the engine releases everything at once
		s.link.Close()
	}
}

// Addr returns the address, with the port that was picked if it was zero.
func (s *Server) Addr() netip.AddrPort { return s.link.Addr() }

// Close stops listening. Open connections go on, and until they have ended the
// port is kept from the kernel; the engine can listen on it again at once.
// Close waits for the workers, so it must not be called from a handler.
func (s *Server) Close() error {
	s.engine.serveMu.Lock()
	defer s.engine.serveMu.Unlock()
	return s.close()
}

func (s *Server) close() error {
	if s.closed {
		return net.ErrClosed
	}
	s.closed = true
	for _, w := range s.engine.workers {
		// A worker that refuses is stopping, and closes its listeners itself.
		_ = w.call(func() error {
			w.unlisten(w.bindings.byKey[bindingKey{server: s}])
			return nil
		})
	}
	s.link.Retire()
	s.onClose()
	s.release()
	return nil
}
