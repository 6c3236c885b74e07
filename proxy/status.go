package proxy

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/xdptcp/xdptcp/proxy/internal/config"
)

// Status is the proxy at one moment. Frontends and pools are sorted by name.
type Status struct {
	Frontends []FrontendStatus `json:"frontends"`
	Pools     []PoolStatus     `json:"pools"`
}

// FrontendStatus is a frontend's part of a [Status].
type FrontendStatus struct {
	Name    string   `json:"name"`
	Listen  []string `json:"listen"`
	Pools   []string `json:"pools"`
	Removed bool     `json:"removed"` // from the file, while its sessions run to their end

	MaxConnections   int               `json:"max_connections"`
	Open             int               `json:"open"`
	Connections      uint64            `json:"connections"`
	BytesFromClient  uint64            `json:"bytes_from_client"`
	BytesFromBackend uint64            `json:"bytes_from_backend"`
	Errors           map[string]uint64 `json:"errors"` // by cause, for those that have occurred
}

// PoolStatus is a pool's part of a [Status].
type PoolStatus struct {
	Name        string          `json:"name"`
	Balance     string          `json:"balance"`
	Removed     bool            `json:"removed"`
	Serving     int             `json:"serving"` // backends that get new clients
	Queued      int             `json:"queued"`
	QueueLength int             `json:"queue_length"`
	Unresolved  []string        `json:"unresolved"` // host names without an address
	Backends    []BackendStatus `json:"backends"`   // in the file's order
}

// BackendStatus is a backend's part of a [Status].
type BackendStatus struct {
	Name    string `json:"name"`
	Address string `json:"address"` // as in the metrics' label
	Host    string `json:"host"`    // the name that resolved to it
	Backup  bool   `json:"backup"`
	Removed bool   `json:"removed"`

	Health           string       `json:"health"`     // "up", "down", "unchecked" or "undialable"
	Reason           string       `json:"reason"`     // why it is undialable
	Mode             string       `json:"mode"`       // "enabled", "draining" or "disabled"
	Overridden       bool         `json:"overridden"` // the mode or the weight comes from a command
	Serving          bool         `json:"serving"`
	ConfiguredWeight int          `json:"configured_weight"`
	Weight           int          `json:"weight"`
	Changed          time.Time    `json:"changed"`    // when it was added, or its health or mode last changed
	LastCheck        *CheckResult `json:"last_check"` // nil before the first

	MaxConnections   int               `json:"max_connections"`
	Open             int               `json:"open"`
	Connections      uint64            `json:"connections"`
	Retries          uint64            `json:"retries"`
	BytesFromClient  uint64            `json:"bytes_from_client"`
	BytesFromBackend uint64            `json:"bytes_from_backend"`
	ChecksPassed     uint64            `json:"checks_passed"`
	ChecksFailed     uint64            `json:"checks_failed"`
	Errors           map[string]uint64 `json:"errors"`
}

// CheckResult is the result of one health check.
type CheckResult struct {
	Passed  bool      `json:"passed"`
	Detail  string    `json:"detail"` // it may quote the backend
	Time    time.Time `json:"time"`
	Seconds float64   `json:"duration_seconds"`
}

// The values of [BackendStatus.Health].
const (
	healthUp, healthDown        = "up", "down"
	healthUnchecked, undialable = "unchecked", "undialable"
)

// Status fails if a worker does not give its counters within a second.
func (p *Proxy) Status() (Status, error) {
	c := p.takeCensus()
	if !c.counted {
		return Status{}, errors.New("a worker does not answer: the proxy is stopping or overloaded, so try again")
	}
	return c.Status, nil
}

// census is a status with the counters behind it, in the same order.
type census struct {
	Status
	frontends []frontendCounters
	backends  []backendCounters // of all pools
	counted   bool              // a partial sum would look like a reset of the counters
}

// takeCensus has each worker add up its own counters between two turns.
func (p *Proxy) takeCensus() *census {
	status, frontends, backends := p.describe()
	fronts, backs := make([]frontendCounters, len(frontends)), make([]backendCounters, len(backends))
	for i, r := range p.relays {
		if !p.onWorker(r.worker, time.Second, func() {
			for k, f := range frontends {
				fronts[k].add(&f.shards[i].frontendCounters)
			}
			for k, b := range backends {
				backs[k].add(&b.shards[i].backendCounters)
			}
		}) {
			return &census{Status: status}
		}
	}
	for i := range fronts {
		f, c := &status.Frontends[i], &fronts[i]
		f.Connections, f.BytesFromClient, f.BytesFromBackend = c.connections, c.bytes[client], c.bytes[server]
		f.Errors = occurred(outcomeNames[completed+1:], c.outcomes[completed+1:])
	}
	rest := backs
	for _, pl := range status.Pools {
		for i := range pl.Backends {
			b, c := &pl.Backends[i], &rest[i]
			b.Connections, b.Retries, b.BytesFromClient, b.BytesFromBackend = c.connections, c.retries, c.bytes[client], c.bytes[server]
			b.Errors = occurred(failureNames[:], c.failures[:])
		}
		rest = rest[len(pl.Backends):]
	}
	return &census{status, fronts, backs, true}
}

func occurred(names []string, counts []uint64) map[string]uint64 {
	m := map[string]uint64{}
	for i, n := range counts {
		if n > 0 {
			m[names[i]] = n
		}
	}
	return m
}

// describe returns all of a status that the workers are not needed for.
func (p *Proxy) describe() (s Status, frontends []*frontendState, backends []*backend) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, name := range slices.Sorted(maps.Keys(p.frontends)) {
		f := p.frontends[name]
		status := FrontendStatus{Name: name, Listen: []string{}, Pools: []string{}, Removed: f.settings == nil, Open: f.open()}
		if !status.Removed {
			status.Listen, status.Pools, status.MaxConnections = foldRanges(f.settings.Listen), f.settings.Pools(), f.settings.MaxConnections
		}
		s.Frontends, frontends = append(s.Frontends, status), append(frontends, f)
	}
	for _, name := range slices.Sorted(maps.Keys(p.pools)) {
		listed := slices.SortedFunc(maps.Values(p.pools[name].backends), byPosition)
		s.Pools, backends = append(s.Pools, p.describePool(p.pools[name], listed)), append(backends, listed...)
	}
	return s, frontends, backends
}

func (p *Proxy) describePool(pl *pool, backends []*backend) PoolStatus {
	if pl.stale {
		p.publishNow(pl) // so that who is serving agrees with who is up
	}
	v := pl.view.Load()
	s := PoolStatus{
		Name: pl.name, Balance: string(v.Balance), Removed: pl.settings == nil, Queued: int(pl.queue.length.Load()), QueueLength: v.QueueLength,
		Unresolved: []string{}, Backends: make([]BackendStatus, len(backends)),
	}
	serving := map[*backend]bool{}
	for _, m := range v.members[:v.serving] {
		serving[m.backend] = m.listed && m.fault == nil
	}
	for i, b := range backends {
		if s.Backends[i] = b.describe(serving[b]); serving[b] {
			s.Serving++
		}
	}
	for i := range v.Backends {
		if host := v.Backends[i].Host; !s.Removed && host != "" && len(p.answers[host].ips) == 0 {
			s.Unresolved = append(s.Unresolved, host)
		}
	}
	slices.Sort(s.Unresolved)
	s.Unresolved = slices.Compact(s.Unresolved)
	return s
}

func (b *backend) describe(serving bool) BackendStatus {
	s := BackendStatus{
		Name: b.settings.Name, Address: b.label, Host: b.settings.Host, Backup: b.settings.Backup, Removed: !b.listed,
		Health: healthUp, Mode: string(b.mode()), Overridden: b.override != override{}, Serving: serving,
		ConfiguredWeight: b.settings.Weight, Weight: b.fullWeight(), Changed: b.changed,
		MaxConnections: b.settings.MaxConnections, Open: b.open(), ChecksFailed: b.checks[0], ChecksPassed: b.checks[1],
	}
	if b.last != nil {
		s.LastCheck = new(*b.last)
	}
	switch {
	case b.fault != nil && b.listed && b.mode() != disabled:
		s.Health, s.Reason = undialable, b.fault.Error()
	case b.checker == nil:
		s.Health = healthUnchecked
	case b.down.Load():
		s.Health = healthDown
	}
	return s
}

// foldRanges writes consecutive ports as a file would.
func foldRanges(addrs []netip.AddrPort) (texts []string) {
	for len(addrs) > 0 {
		first, n := addrs[0], 1
		for n < len(addrs) && addrs[n] == netip.AddrPortFrom(first.Addr(), first.Port()+uint16(n)) {
			n++
		}
		text := config.ListenText(first)
		if n > 1 {
			text += fmt.Sprint("-", addrs[n-1].Port())
		}
		texts, addrs = append(texts, text), addrs[n:]
	}
	return texts
}
