package proxy

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/xdptcp/xdptcp/proxy/internal/config"
)

const (
	resolveTimeout = 5 * time.Second
	resolveAtOnce  = 32

	// retryResolveAfter is the longest wait for a name that has never had an answer.
	retryResolveAfter = 2 * time.Second
)

// answer is what is known of a host name.
type answer struct {
	ips     []netip.Addr // sorted
	asked   time.Time
	failing bool
}

func (a *answer) due(interval time.Duration) time.Time {
	if len(a.ips) == 0 {
		interval = min(interval, retryResolveAfter)
	}
	return a.asked.Add(interval)
}

// intervals returns how often each name of c is to be resolved.
func intervals(c *config.Config) map[string]time.Duration {
	every := map[string]time.Duration{}
	for _, pl := range c.Pools {
		for _, b := range pl.Backends {
			if old, known := every[b.Host]; b.Host != "" && (!known || pl.ResolveInterval < old) {
				every[b.Host] = pl.ResolveInterval
			}
		}
	}
	return every
}

// resolve returns answers for the names of c, asking again for all or for those
// that are due. The caller holds reloadMu.
func (p *Proxy) resolve(c *config.Config, all bool) map[string]answer {
	answers := map[string]answer{}
	var mu sync.Mutex
	var asking sync.WaitGroup
	slots := make(chan struct{}, resolveAtOnce)
	for host, interval := range intervals(c) {
		a := p.answers[host]
		slots <- struct{}{}
		asking.Go(func() {
			if all || !time.Now().Before(a.due(interval)) {
				p.ask(host, &a)
			}
			<-slots
			mu.Lock()
			defer mu.Unlock()
			answers[host] = a
		})
	}
	asking.Wait()
	return answers
}

// ask keeps the last addresses if it gets none: an outage of DNS must not become
// one of the service.
func (p *Proxy) ask(host string, a *answer) {
	ctx, cancel := context.WithTimeout(p.ctx, resolveTimeout)
	defer cancel()
	ips, err := cmp.Or(p.opts.Resolver, net.DefaultResolver).LookupNetIP(ctx, "ip", host)
	if err != nil && !a.failing && p.ctx.Err() == nil {
		p.log.Error("a backend's name does not resolve: keeping its last addresses", "name", host, "addresses", len(a.ips), "error", err)
	}
	if a.asked, a.failing = time.Now(), err != nil; a.failing {
		return
	}
	for i := range ips {
		ips[i] = ips[i].Unmap().WithZone("")
	}
	slices.SortFunc(ips, netip.Addr.Compare)
	ips = slices.Compact(ips)
	if ips = ips[:min(len(ips), config.MaxAddresses)]; !slices.Equal(ips, a.ips) {
		p.log.Info("resolved", "name", host, "addresses", ips)
		a.ips = ips
	}
}

// checkNames refuses a reload that would leave a pool which has addresses with
// none, as a mistyped name would. The caller holds reloadMu.
func (p *Proxy) checkNames(c *config.Config, answers map[string]answer) error {
	hadAddresses := map[string]bool{}
	for _, pl := range p.config.Pools {
		hadAddresses[pl.Name] = len(addressesOf(pl, p.answers)) > 0
	}
	for _, pl := range c.Pools {
		if hadAddresses[pl.Name] && len(addressesOf(pl, answers)) == 0 {
			return fmt.Errorf("pool %s: none of its names resolves, so it would have no backend: correct them, or reload when DNS answers", pl.Name)
		}
	}
	return nil
}

// addressesOf returns the settings for each address of a pool, which may be nil.
// An address that is also listed by itself takes those settings.
func addressesOf(pl *config.Pool, answers map[string]answer) map[backendKey]listing {
	addresses := map[backendKey]listing{}
	if pl == nil {
		return addresses
	}
	for i := range pl.Backends {
		b := &pl.Backends[i]
		if b.Host == "" {
			addresses[keyOf(b, b.IP)] = listing{b, i}
		}
		for _, ip := range answers[b.Host].chosenBy(b) {
			// Of two names the lower wins, so that the file's order never matters.
			if other, taken := addresses[keyOf(b, ip)]; !taken || b.Host < other.settings.Host {
				addresses[keyOf(b, ip)] = listing{b, i}
			}
		}
	}
	return addresses
}

func (a answer) chosenBy(b *config.Backend) []netip.Addr {
	ips := a.ips
	if firstIPv6 := slices.IndexFunc(ips, netip.Addr.Is6); firstIPv6 > 0 { // it has both families
		switch b.Prefer {
		case "ipv4":
			ips = ips[:firstIPv6]
		case "ipv6":
			ips = ips[firstIPv6:]
		}
	}
	return ips[:min(len(ips), b.MaxAddresses)]
}

func (p *Proxy) keepNames() {
	for {
		select {
		case <-p.ctx.Done():
			return
		case <-time.After(p.refreshNames()):
		}
	}
}

// refreshNames returns how long to wait, which is never so long that the names
// of a reload would be missed.
func (p *Proxy) refreshNames() time.Duration {
	p.reloadMu.Lock()
	defer p.reloadMu.Unlock()
	p.tryAgain()
	wait, changed := time.Second, p.unsurveyed
	p.unsurveyed = false
	answers := p.resolve(p.config, false)
	for host, interval := range intervals(p.config) {
		a := answers[host]
		wait, changed = min(wait, time.Until(a.due(interval))), changed || !slices.Equal(a.ips, p.answers[host].ips)
	}
	if changed {
		next := plan{config: p.config, trusts: p.trusts, answers: answers}
		_ = p.survey(&next) // what DNS says holds, whatever comes of it
		p.apply(&next)
		return wait
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.answers = answers
	p.forgetDrained()
	return wait
}
