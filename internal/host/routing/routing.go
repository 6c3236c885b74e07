// Package routing follows the kernel's interfaces, addresses, rules, routes and
// neighbours, and tells the engine's workers where to send a segment.
package routing

import (
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/xdptcp/xdptcp/internal/host"
	"github.com/xdptcp/xdptcp/internal/host/namespace"
	"github.com/xdptcp/xdptcp/seg"
)

// Config holds the options of Follow.
type Config struct {
	Interfaces []int // the engine's, by index; the position is the seg.Link
	Log        *slog.Logger
	Changed    func() // called after each new Table but the first
}

// Hop is a neighbour on the device with that index.
type Hop struct {
	Index int32
	Addr  seg.Addr
}

// Interface is one of the engine's interfaces.
type Interface struct {
	Index    int
	MAC      seg.MAC
	MTU      int
	Up, Gone bool
	Addrs    []netip.Addr
}

// Route says how to reach the remote end of a flow.
type Route struct {
	Hop    Hop
	Link   seg.Link
	Tags   [2]seg.Tag
	Source seg.Addr
	MTU    int
}

// Outcome says whether there is a Route, or why not.
type Outcome uint8

// The outcomes of Table.Route.
const (
	Routed Outcome = iota
	NoRoute
	Local
	Invalid
	Elsewhere
)

// State is what is known of a neighbour's link-layer address.
type State uint8

// The states of a neighbour.
const (
	Unknown State = iota
	Resolved
	Failed
)

// Table is an immutable snapshot of the kernel's tables.
type Table struct {
	Interfaces []Interface
	Service    []netip.Prefix
	ByPort     bool

	tables []*host.Table
}

// Route finds the way back for an incoming flow.
func (t *Table) Route(flow *seg.Flow, last seg.Link) (Route, Outcome) {
	switch {
	case t.IsLocal(&flow.Src):
		return Route{}, Local
	case !flow.Src.IsUnicast() || t.tables[0].IsBroadcast(&flow.Src):
		return Route{}, Invalid
	}
	for i := range t.tables {
		link := (int(last) + i) % len(t.tables)
		if r, ok := t.tables[link].Route(&flow.Src); ok {
			if flow.Dst != (seg.Addr{}) {
				r.Source = flow.Dst
			}
			return Route{Hop: Hop{int32(t.tables[link].Index), r.NextHop}, Link: seg.Link(link), Source: r.Source, MTU: r.MTU}, Routed
		}
	}
	return Route{}, NoRoute
}

// Neighbour returns the link-layer address of a next hop.
func (t *Table) Neighbour(hop *Hop) (seg.MAC, State) {
	for _, u := range t.tables {
		if u.Index == int(hop.Index) {
			mac, state := u.Neighbour(&hop.Addr)
			return mac, State(state)
		}
	}
	return seg.MAC{}, Unknown
}

// IsLocal reports whether a is the host's own.
func (t *Table) IsLocal(a *seg.Addr) bool { return t.tables[0].IsLocal(a) }

// HasAddr reports whether a is one of the link's Addrs.
func (t *Table) HasAddr(link seg.Link, a *seg.Addr) bool { return t.tables[link].HasAddr(a) }

// IsService reports whether Service covers a.
func (t *Table) IsService(a *seg.Addr) bool {
	return slices.ContainsFunc(t.Service, func(p netip.Prefix) bool { return p.Contains(a.IP()) })
}

// Follower follows the kernel's tables.
type Follower struct {
	mu    sync.Mutex
	hosts []*host.Host
	table atomic.Pointer[Table]
}

// Follow starts following the tables of ns.
func Follow(ns *namespace.Handle, cfg Config) (*Follower, error) {
	f := &Follower{}
	changed := func() {
		f.mu.Lock()
		f.publish()
		f.mu.Unlock()
		if cfg.Changed != nil {
			cfg.Changed()
		}
	}
	f.mu.Lock()
	err := ns.Do(func() error {
		for _, index := range cfg.Interfaces {
			device, err := net.InterfaceByIndex(index)
			if err != nil {
				return err
			}
			h, err := host.Open(device.Name, host.Config{Log: cfg.Log, Changed: changed})
			if err != nil {
				return err
			}
			f.hosts = append(f.hosts, h)
		}
		return nil
	})
	f.publish()
	f.mu.Unlock()
	if err != nil {
		f.Close()
		return nil, err
	}
	return f, nil
}

func (f *Follower) publish() {
	t := &Table{}
	for _, h := range f.hosts {
		u := h.Table()
		t.tables = append(t.tables, u)
		t.Interfaces = append(t.Interfaces, Interface{u.Index, u.MAC, u.MTU, u.Up, u.Gone, u.Addrs})
	}
	f.table.Store(t)
}

// Close stops following.
func (f *Follower) Close() {
	for _, h := range f.hosts {
		h.Close()
	}
}

// Table returns the latest snapshot.
func (f *Follower) Table() *Table { return f.table.Load() }

// Use has the kernel resolve hop and keep it fresh.
func (f *Follower) Use(hop Hop) { f.ask(hop, (*host.Host).Use) }

// Suspect is Use with TCP's negative advice.
func (f *Follower) Suspect(hop Hop) { f.ask(hop, (*host.Host).Suspect) }

func (f *Follower) ask(hop Hop, call func(*host.Host, seg.Addr)) {
	for _, h := range f.hosts {
		if h.Index == int(hop.Index) {
			call(h, hop.Addr)
		}
	}
}

// Refused counts the calls of Use and Suspect that were dropped at a limit.
func (f *Follower) Refused() (n uint64) {
	for _, h := range f.hosts {
		n += h.Refused()
	}
	return n
}
