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

// PoolsAt is Pools for the clients that connect to addr.
func (f *Frontend) PoolsAt(addr netip.AddrPort) (names []string) {
	if len(f.AcceptProxyFrom) > 0 { // a header may name any destination
		return f.Pools()
	}
	for i := range f.Routes {
		route := &f.Routes[i]
		if !route.admitsDestination(addr) {
			continue
		}
		if !route.Reject {
			names = append(names, route.Pool)
		}
		if route.onlyOnDestination() {
			return names
		}
	}
	if f.Pool != "" {
		names = append(names, f.Pool)
	}
	return names
}

func (c *Condition) admitsDestination(addr netip.AddrPort) bool {
	return (len(c.Ports) == 0 || c.Ports.Contain(int(addr.Port()))) &&
		(len(c.Destination) == 0 || slices.ContainsFunc(c.Destination, func(p netip.Prefix) bool { return p.Contains(addr.Addr()) }))
}

func (c *Condition) onlyOnDestination() bool {
	return len(c.Client)+len(c.Peer)+len(c.Names)+len(c.Suffixes)+len(c.Regexps)+len(c.Unless) == 0 && c.PoolUp == "" && c.TLS == nil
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
	text(n.get("pool"), &f.Pool, r.poolName)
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

// checkLoops follows the reading of all frontends, as a later one may take an address from a wildcard.
func (r *reader) checkLoops(f *Frontend, n node) {
	for _, route := range append(n.get("routes").items(), n) {
		text(route.get("pool"), new(string), func(pool string) (string, error) { return pool, r.checkLoop(f, r.pools[pool]) })
	}
}

// checkLoop refuses a loopback backend that is the frontend itself, and leads to its
// own pool again. The pool is nil if a file names one that it lacks.
func (r *reader) checkLoop(f *Frontend, p *Pool) error {
	for i := 0; p != nil && i < len(p.Backends); i++ {
		addr := netip.AddrPortFrom(p.Backends[i].IP, p.Backends[i].Port)
		if addr.Addr().IsLoopback() && r.listeners.At(addr) == f && slices.Contains(f.PoolsAt(addr), p.Name) {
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
