package config

import (
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/xdptcp/xdptcp/engine"
)

// Frontend is a set of listeners and the rules for their clients.
type Frontend struct {
	Name                             string
	Listen                           []netip.AddrPort // a zero Addr is every address
	Pool                             string           // for clients that no route takes; may be empty
	Access, Routes                   []Rule
	MaxConnections                   int
	WaitWhenFull                     bool
	Allow, Deny, AcceptProxyFrom     []netip.Prefix
	IdleTimeout, HalfClosedTimeout   time.Duration
	ProxyHeaderTimeout, HelloTimeout time.Duration
	Congestion                       *engine.Congestion // nil if the file leaves it open
	KeepAlive                        engine.KeepAlive
}

// maxListeners keeps a few port ranges from taking all memory.
const maxListeners = 1 << 16

func defaultFrontend(name string) *Frontend {
	return &Frontend{Name: name, IdleTimeout: time.Hour, HalfClosedTimeout: time.Minute, ProxyHeaderTimeout: 5 * time.Second, HelloTimeout: 5 * time.Second}
}

// Pools returns the names of the pools that clients may go to.
func (f *Frontend) Pools() []string {
	names := []string{f.Pool}
	for i := range f.Routes {
		names = append(names, f.Routes[i].Pool)
	}
	slices.Sort(names)
	return slices.DeleteFunc(slices.Compact(names), func(name string) bool { return name == "" })
}

func (r *reader) readFrontend(name string, n node) *Frontend {
	n.only("listen", "pool", "routes", "access", "max_connections", "wait_when_full", "allow", "deny", "accept_proxy_from",
		"proxy_header_timeout", "hello_timeout", "idle_timeout", "half_closed_timeout", "keep_alive", "congestion")
	f := defaultFrontend(name)
	for _, item := range n.get("listen").required(`listen = [":80"]`).items() {
		text(item, &f.Listen, func(s string) ([]netip.AddrPort, error) { return r.addListen(f, s) })
	}
	list(n.get("access"), &f.Access, r.readAccess)
	if list(n.get("routes"), &f.Routes, r.readRoute); len(f.Routes) == 0 {
		n.get("pool").required(`pool = "NAME", for a table [pool.NAME]`)
	}
	text(n.get("pool"), &f.Pool, func(pool string) (string, error) {
		if _, err := r.poolName(pool); err != nil {
			return "", err
		}
		return pool, r.checkLoop(f, r.pools[pool])
	})
	n.get("max_connections").number(&f.MaxConnections, 0, math.MaxInt32)
	n.get("wait_when_full").boolean(&f.WaitWhenFull)
	allow := n.get("allow")
	if f.Allow = texts(allow, parsePrefix); allow.value != nil && len(f.Allow) == 0 {
		allow.fail("an empty list could mean everyone or nobody: leave the key out, or list networks")
	}
	f.Deny = texts(n.get("deny"), parsePrefix)
	f.AcceptProxyFrom = texts(n.get("accept_proxy_from"), parsePrefix)
	text(n.get("proxy_header_timeout"), &f.ProxyHeaderTimeout, parsePeriod)
	text(n.get("hello_timeout"), &f.HelloTimeout, parsePeriod)
	text(n.get("idle_timeout"), &f.IdleTimeout, parsePeriod)
	text(n.get("half_closed_timeout"), &f.HalfClosedTimeout, parsePeriod)
	text(n.get("congestion"), &f.Congestion, parseCongestion)
	f.KeepAlive = readKeepAlive(n.get("keep_alive"))
	return f
}

func readKeepAlive(n node) (k engine.KeepAlive) {
	if !n.isTable() {
		n.boolean(&k.Enable)
		return k
	}
	n.only("idle", "interval", "count")
	k.Enable = true
	text(n.get("idle"), &k.Idle, parsePeriod)
	text(n.get("interval"), &k.Interval, parsePeriod)
	n.get("count").number(&k.Count, 2, 127)
	return k
}

// Listeners has the frontend of each address in [Frontend.Listen].
type Listeners map[netip.AddrPort]*Frontend

// At returns the frontend that takes connections to addr, provided that it is the host's.
func (l Listeners) At(addr netip.AddrPort) *Frontend {
	if f := l[addr]; f != nil {
		return f
	}
	return l[netip.AddrPortFrom(netip.Addr{}, addr.Port())]
}

// Listeners returns those of all frontends.
func (c *Config) Listeners() Listeners {
	l := Listeners{}
	for _, f := range c.Frontends {
		for _, a := range f.Listen {
			l[a] = f
		}
	}
	return l
}

// checkLoop refuses a loopback backend that is the frontend itself.
func (r *reader) checkLoop(f *Frontend, p *Pool) error {
	for i := range p.Backends {
		if addr := netip.AddrPortFrom(p.Backends[i].IP, p.Backends[i].Port); addr.Addr().IsLoopback() && r.listeners.At(addr) == f {
			return fmt.Errorf("backend %v is the frontend itself, so connections would loop: give one of them another port or address", addr)
		}
	}
	return nil
}

// addListen returns the addresses of f with those that text adds.
func (r *reader) addListen(f *Frontend, text string) ([]netip.AddrPort, error) {
	ip, ports, err := parseListen(text)
	if err != nil {
		return nil, err
	}
	// Repeated ones count too, which bounds the work.
	if r.listened += ports.Last - ports.First + 1; r.listened > maxListeners {
		return nil, errors.New("that makes more than 65,536 addresses and ports: use narrower ranges")
	}
	addresses := f.Listen
	for port := ports.First; port <= ports.Last; port++ {
		a := netip.AddrPortFrom(ip, uint16(port))
		switch other := r.listeners[a]; other {
		case f:
		case nil:
			r.listeners[a], addresses = f, append(addresses, a)
		default:
			return nil, fmt.Errorf("frontend %s listens on %s already: use another address or port", other.Name, ListenText(a))
		}
	}
	return addresses, nil
}
