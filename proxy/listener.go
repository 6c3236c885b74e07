package proxy

import (
	"fmt"
	"net/netip"
	"sync/atomic"

	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/proxy/internal/config"
)

// listener is an open address. A reload may give it to another frontend.
type listener struct {
	addr   netip.AddrPort
	server *engine.Server
	owners atomic.Pointer[owners] // nil until the reload that opened it has succeeded
}

// owners are a listener's frontends. A port has one listener if it has a wildcard,
// which then serves the port's explicit addresses too.
type owners struct {
	frontend *frontend
	explicit map[netip.Addr]*frontend
}

func (o *owners) at(local netip.Addr) *frontend {
	if o.explicit != nil && o.explicit[local] != nil {
		return o.explicit[local]
	}
	return o.frontend
}

func wildcardOf(a netip.AddrPort) netip.AddrPort { return netip.AddrPortFrom(netip.Addr{}, a.Port()) }

// assignListeners gives the open listeners to the frontends of the configuration.
func (p *Proxy) assignListeners(frontends []*frontend) {
	all, next := p.config.Listeners(), map[netip.AddrPort]*owners{}
	for _, f := range frontends {
		for _, a := range f.Listen {
			at := a
			if all[wildcardOf(a)] != nil {
				at = wildcardOf(a)
			}
			if next[at] == nil {
				next[at] = new(owners)
			}
			switch o := next[at]; {
			case at == a:
				o.frontend = f
			case o.explicit == nil:
				o.explicit = map[netip.Addr]*frontend{a.Addr(): f}
			default:
				o.explicit[a.Addr()] = f
			}
		}
	}
	for _, f := range frontends {
		var opened []netip.AddrPort
		for _, a := range f.Listen {
			if o, l := next[a], p.listeners[a]; o != nil && l.owners.Swap(o) == nil {
				opened = append(opened, l.server.Addr())
				for ip := range o.explicit {
					p.log.Info("an address shares a wildcard's port, so it is open only on the wildcard's interfaces", "address", netip.AddrPortFrom(ip, a.Port()).String())
				}
			}
		}
		for _, text := range foldRanges(opened) {
			p.log.Info("listening", "frontend", f.Name, "address", text)
		}
	}
}

func (p *Proxy) openListener(l *listener) (err error) {
	l.server, err = p.engine.Serve("tcp", config.ListenText(l.addr), func(w *engine.Worker) *engine.Handler {
		h := p.relays[w.Index()].clientHandler(l)
		h.OnShutdown = func(engine.Conn) { p.draining.Store(true) }
		return h
	})
	if err == nil {
		p.listeners[l.addr] = l
	}
	return err
}

func (p *Proxy) closeListener(l *listener) {
	l.server.Close()
	delete(p.listeners, l.addr)
}

// openListeners opens what c adds, or else nothing, and returns the listeners
// that are still open and that c lacks.
func (p *Proxy) openListeners(c *config.Config) (dropped []*listener, err error) {
	all, wanted, newPorts := c.Listeners(), map[netip.AddrPort]bool{}, map[uint16]bool{}
	for a := range all {
		if a == wildcardOf(a) || all[wildcardOf(a)] == nil {
			wanted[a] = true
			newPorts[a.Port()] = newPorts[a.Port()] || p.listeners[a] == nil
		}
	}
	var displaced, opened []*listener
	for a, l := range p.listeners {
		switch {
		case wanted[a]:
		case newPorts[a.Port()]: // as when :80 becomes 192.0.2.1:80
			p.closeListener(l)
			displaced = append(displaced, l)
		default:
			dropped = append(dropped, l)
		}
	}
	for _, f := range c.Frontends {
		for _, a := range f.Listen {
			if p.listeners[a] != nil || !wanted[a] {
				continue
			}
			l := &listener{addr: a}
			if err := p.openListener(l); err != nil {
				p.restoreListeners(opened, displaced)
				return nil, fmt.Errorf("frontend %s: %w", f.Name, err)
			}
			opened = append(opened, l)
		}
	}
	return dropped, nil
}

func (p *Proxy) restoreListeners(opened, displaced []*listener) {
	for _, l := range opened {
		p.closeListener(l)
	}
	for _, l := range displaced {
		if err := p.openListener(l); err != nil {
			p.log.Error("a listener was lost in a failed reload", "error", err)
		}
	}
}
