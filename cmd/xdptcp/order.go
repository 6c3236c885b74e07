package main

import (
	"cmp"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"strings"

	"github.com/xdptcp/xdptcp/internal/control"
	"github.com/xdptcp/xdptcp/proxy"
)

// orderTopic carries xdptcp backend to the proxy.
const orderTopic control.Topic[order, *chosen] = "proxy.backend"

type action string

const (
	drain   action = "drain"
	disable action = "disable"
	enable  action = "enable"
	weigh   action = "weight"
	look    action = "look" // changes nothing
)

type order struct {
	Action        action
	Pool, Backend string // an empty pool is the one that has the backend
	Weight        int
	Percent       bool // of the file's weight
}

// chosen are the backends that an order names. A host name may have several.
type chosen struct {
	Pool     string
	Backends []proxy.BackendStatus
}

// carryOut runs in the proxy, and returns the backends as they are afterwards.
func (o order) carryOut(p *proxy.Proxy, log *slog.Logger, from control.Caller) (*chosen, error) {
	s, err := p.Status()
	if err != nil {
		return nil, err
	}
	c, err := o.choose(s.Pools)
	if o.Action == look { // one that a reload has removed goes with its last connection
		return cmp.Or(c, &chosen{Pool: o.Pool}), nil
	}
	if err != nil {
		return nil, err
	}
	o.Pool = c.Pool
	log.Info("backend command", "action", string(o.Action), "pool", o.Pool, "backend", o.Backend, "pid", from.PID, "uid", from.UID)
	if err := o.apply(p, c); err != nil {
		return nil, err
	}
	o.Action = look
	return o.carryOut(p, log, from)
}

func (o order) apply(p *proxy.Proxy, c *chosen) error {
	switch o.Action {
	case drain:
		return p.DrainBackend(o.Pool, o.Backend)
	case disable:
		return p.DisableBackend(o.Pool, o.Backend)
	case enable:
		return p.EnableBackend(o.Pool, o.Backend)
	case weigh:
		weight, err := o.weightFor(c.Backends)
		if err != nil {
			return err
		}
		return p.SetBackendWeight(o.Pool, o.Backend, weight)
	}
	return fmt.Errorf("the proxy does not know %q: use the xdptcp of its own version", o.Action)
}

func (o order) weightFor(backends []proxy.BackendStatus) (int, error) {
	const theFiles = -1
	switch {
	case !o.Percent:
		return o.Weight, nil
	case o.Weight == 100:
		return theFiles, nil
	case len(backends) == 0 || slices.ContainsFunc(backends, func(b proxy.BackendStatus) bool { return b.ConfiguredWeight != backends[0].ConfiguredWeight }):
		return 0, fmt.Errorf("%s has no single weight to take a share of: give a number", o.Backend)
	}
	// Rounding up keeps a small share from being none.
	return min((backends[0].ConfiguredWeight*o.Weight+99)/100, maxWeight), nil
}

func (o order) choose(pools []proxy.PoolStatus) (*chosen, error) {
	where := "no pool has a"
	if o.Pool != "" {
		at := slices.IndexFunc(pools, func(p proxy.PoolStatus) bool { return p.Name == o.Pool })
		if at < 0 {
			return nil, fmt.Errorf("there is no pool %q: choose from %s", o.Pool, choices(backendNames(pools)))
		}
		pools, where = pools[at:at+1], fmt.Sprintf("pool %s has no", o.Pool)
	}
	var found *chosen
	var names []string
	for _, p := range pools {
		if backends, ok := o.within(&p); ok {
			found, names = &chosen{p.Name, backends}, append(names, p.Name+"/"+o.Backend)
		}
	}
	switch len(names) {
	case 0:
		return nil, fmt.Errorf("%s backend %q: choose from %s", where, o.Backend, choices(backendNames(pools)))
	case 1:
		return found, nil
	}
	return nil, fmt.Errorf("several pools have %s: choose from %s", o.Backend, choices(names))
}

// within reads a backend's name as the proxy does. A host name that has no
// address yet is found, without any backend.
func (o order) within(p *proxy.PoolStatus) (backends []proxy.BackendStatus, found bool) {
	address := strings.ToLower(o.Backend)
	if a, err := netip.ParseAddrPort(o.Backend); err == nil {
		address = netip.AddrPortFrom(a.Addr().Unmap(), a.Port()).String()
	}
	host, port, _ := strings.Cut(address, ":")
	named := slices.ContainsFunc(p.Backends, func(b proxy.BackendStatus) bool { return b.Name == o.Backend })
	for _, b := range p.Backends {
		at, _, _ := strings.Cut(b.Address, "/") // an address that is listed twice has its name there
		atHost := host != "" && b.Host == host && (port == "" || strings.HasSuffix(at, ":"+port))
		if b.Name == o.Backend || !named && (at == address || b.Address == o.Backend || atHost) {
			backends = append(backends, b)
		}
	}
	return backends, len(backends) > 0 || slices.Contains(p.Unresolved, host)
}

func backendNames(pools []proxy.PoolStatus) (names []string) {
	for _, p := range pools {
		for _, b := range p.Backends {
			names = append(names, p.Name+"/"+cmp.Or(b.Name, b.Address))
		}
		for _, host := range p.Unresolved {
			names = append(names, p.Name+"/"+host)
		}
	}
	return slices.Compact(names)
}

func choices(names []string) string {
	const most = 12
	if len(names) > most {
		return strings.Join(names[:most], ", ") + " and the others that xdptcp status lists"
	}
	return cmp.Or(strings.Join(names, ", "), "those that xdptcp status lists")
}

func (c *chosen) open() (n int) {
	for _, b := range c.Backends {
		n += b.Open
	}
	return n
}

func (c *chosen) enabled() bool {
	return slices.ContainsFunc(c.Backends, func(b proxy.BackendStatus) bool { return b.Mode == "enabled" && !b.Removed })
}
