package proxy

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/xdptcp/xdptcp/proxy/internal/config"
)

// mode is what an operator wants of a backend.
type mode string

const (
	enabled  mode = "enabled"
	draining mode = "draining"
	disabled mode = "disabled"
)

// override is what commands have changed. The zero value leaves all to the file.
type override struct {
	mode    mode
	weight  int
	weighed bool
}

func (b *backend) mode() mode {
	if b.override.mode == "" && b.settings.Disabled {
		return disabled
	}
	return cmp.Or(b.override.mode, enabled)
}

func (b *backend) fullWeight() int {
	if b.override.weighed {
		return b.override.weight
	}
	return b.settings.Weight
}

// settle drops an enabling that the file agrees with, so that the file can disable again.
func (o *override) settle(settings *config.Backend) {
	if o.mode == enabled && !settings.Disabled {
		o.mode = ""
	}
}

func (b *backend) modeChanged(before mode) {
	b.override.settle(b.settings)
	switch now := b.mode(); {
	case now == before:
		return
	case now == disabled:
		b.evict = b.evict || b.settings.CloseOnDown
	case before == disabled:
		b.upSince = time.Now()
	}
	b.changed = time.Now()
}

// DrainBackend keeps new clients from a backend. Its sessions and checks go on.
//
// This and the other commands take the backend's name, its address, or its host name
// with or without the port. They last across reloads for as long as it is listed.
func (p *Proxy) DrainBackend(pool, backend string) error { return p.setMode(pool, backend, draining) }

// DisableBackend is DrainBackend, and also stops the checks. With close_on_down it
// ends the backend's sessions.
func (p *Proxy) DisableBackend(pool, backend string) error { return p.setMode(pool, backend, disabled) }

// EnableBackend returns a backend to service, even if the file disables it.
func (p *Proxy) EnableBackend(pool, backend string) error { return p.setMode(pool, backend, enabled) }

func (p *Proxy) setMode(pool, backend string, m mode) error {
	err := p.command(pool, backend, func(o *override) { o.mode = m })
	if err == nil {
		p.log.Info("backend is "+string(m), "pool", pool, "backend", backend)
	}
	return err
}

// SetBackendWeight gives a backend a weight from 0 to 256. With -1 it has the file's again.
func (p *Proxy) SetBackendWeight(pool, backend string, weight int) error {
	if weight < -1 || weight > config.MaxWeight {
		return fmt.Errorf("weight %d: give one from 0 to %d", weight, config.MaxWeight)
	}
	err := p.command(pool, backend, func(o *override) { o.weight, o.weighed = max(weight, 0), weight >= 0 })
	if err == nil {
		p.log.Info("backend has a new weight", "pool", pool, "backend", backend, "weight", weight)
	}
	return err
}

func (p *Proxy) command(poolName, name string, change func(*override)) error {
	if err := p.override(poolName, name, change); err != nil {
		return err
	}
	return p.confirm()
}

func (p *Proxy) override(poolName, name string, change func(*override)) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	pl := p.pools[poolName]
	if pl == nil || pl.settings == nil {
		var names []string
		for _, settings := range p.config.Pools {
			names = append(names, settings.Name)
		}
		return fmt.Errorf("there is no pool %.80q: choose one of %s", poolName, some(names))
	}
	entries, backends := pl.find(name)
	if len(entries)+len(backends) == 0 {
		var names []string
		for i := range pl.settings.Backends {
			names = append(names, overrideName(&pl.settings.Backends[i]))
		}
		return fmt.Errorf("pool %s has no backend %.80q: choose one of %s", pl.name, name, some(names))
	}
	for entry := range entries {
		o := pl.overrides[overrideName(entry)]
		change(&o)
		o.settle(entry)
		pl.overrides[overrideName(entry)] = o
	}
	for _, b := range backends {
		before := b.mode()
		change(&b.override)
		b.modeChanged(before)
		p.arrangeCheck(b)
	}
	p.publishNow(pl)
	return nil
}

func some(names []string) string {
	const most = 20
	if len(names) > most {
		return fmt.Sprintf("%s and %d more", strings.Join(names[:most], ", "), len(names)-most)
	}
	return strings.Join(names, ", ")
}

// find returns the file's entries that a name means as a whole, and the backends that it means.
func (pl *pool) find(name string) (entries map[*config.Backend]bool, backends []*backend) {
	address := strings.ToLower(name)
	if a, err := netip.ParseAddrPort(name); err == nil {
		address = netip.AddrPortFrom(a.Addr().Unmap(), a.Port()).String()
	}
	named := slices.ContainsFunc(pl.settings.Backends, func(b config.Backend) bool { return b.Name == name })
	entries = map[*config.Backend]bool{}
	for i := range pl.settings.Backends {
		if b := &pl.settings.Backends[i]; name != "" && (b.Name == name || !named && (b.Host == address || b.String() == address)) {
			entries[b] = true
		}
	}
	for _, b := range pl.backends {
		if b.listed && (entries[b.settings] || !named && (b.label == name || b.address() == address)) {
			if backends = append(backends, b); b.settings.Host == "" {
				entries[b.settings] = true
			}
		}
	}
	return entries, backends
}

func overrideName(b *config.Backend) string { return cmp.Or(b.Name, b.String()) }

// forgetOverrides keeps those of the entries that the file still has.
func (pl *pool) forgetOverrides() {
	old := maps.Clone(pl.overrides)
	if clear(pl.overrides); pl.settings == nil || len(old) == 0 {
		return
	}
	for i := range pl.settings.Backends {
		b := &pl.settings.Backends[i]
		if o, ok := old[overrideName(b)]; ok {
			o.settle(b)
			pl.overrides[overrideName(b)] = o
		}
	}
}
