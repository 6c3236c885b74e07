package proxy

import (
	"math"
	"net/netip"
	"regexp"

	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/proxy/internal/config"
)

// Of the settings, only those are saved that a session or the status still looks at.

func (c *codec) poolSettings(s *config.Pool) *config.Pool {
	oneOf(c, &s.Balance, config.RoundRobin, config.LeastConnections, config.Maglev, config.First)
	c.durations(&s.ConnectTimeout, &s.RetryPause, &s.QueueTimeout, &s.IdleTimeout, &s.HalfClosedTimeout, &s.KeepAlive.Idle, &s.KeepAlive.Interval)
	c.amounts(&s.Retries, &s.QueueLength, &s.KeepAlive.Count)
	c.flags(&s.RetryTimeouts, &s.KeepAlive.Enable)
	list(c, &s.LocalAddresses, c.addr)
	optional(c, &s.Congestion, func(a *engine.Congestion) { oneOf(c, a, engine.CUBIC, engine.Reno, engine.BBR) })
	return s
}

func (c *codec) backendSettings(s *config.Backend) {
	c.string(&s.Name)
	c.string(&s.Host)
	number(c, &s.Weight, config.MaxWeight)
	c.amounts(&s.MaxConnections)
	c.flags(&s.Backup, &s.Disabled)
}

func (c *codec) proxyVersion(v *config.ProxyVersion) {
	oneOf(c, v, "", config.NoProxy, config.ProxyV1, config.ProxyV2)
}

func (c *codec) frontend(f *frontend) *frontend {
	if c.reading {
		f.Frontend = new(config.Frontend)
	}
	c.states.need(c, &f.frontendState)
	c.durations(&f.IdleTimeout, &f.HalfClosedTimeout, &f.HelloTimeout)
	if !c.has(c.routing[f]) { // lists of networks can be long
		return f
	}
	c.pools.ref(c, &f.pool)
	c.networks(&f.allow, &f.deny)
	list(c, &f.access, c.rule)
	list(c, &f.routes, func(r *rule) {
		c.rule(r)
		c.check(r.reject || r.pool != nil, "a route leads nowhere")
	})
	return f
}

func (c *codec) rule(r *rule) {
	c.flags(&r.reject)
	c.pools.ref(c, &r.pool)
	c.condition(&r.condition, 0)
}

func (c *codec) condition(k *condition, depth int) {
	if c.reading {
		k.Condition, k.names = new(config.Condition), map[string]bool{}
	}
	c.networks(&k.client, &k.peer, &k.destination)
	list(c, &k.Ports, func(r *config.Range) {
		number(c, &r.First, math.MaxUint16)
		number(c, &r.Last, math.MaxUint16)
	})
	c.pools.ref(c, &k.poolUp)
	c.amounts(&k.AtLeast)
	optional(c, &k.TLS, func(is *bool) { c.flags(is) })
	byName(c, k.names, func(is *bool) { c.flags(is) })
	list(c, &k.Suffixes, c.string)
	list(c, &k.Regexps, c.regexp)
	list(c, &k.unless, func(inner *condition) {
		if c.check(depth < config.MaxNesting, "a rule is nested too deep") {
			c.condition(inner, depth+1)
		}
	})
}

func (c *codec) regexp(r **regexp.Regexp) {
	var text string
	if !c.reading {
		text = (*r).String()
	}
	if c.string(&text); c.reading {
		*r, _ = regexp.Compile(text)
		c.check(*r != nil, "a regular expression is malformed")
	}
}

func (c *codec) networks(all ...*networks) {
	for _, n := range all {
		list(c, n, func(p *netip.Prefix) {
			ip, bits := p.Addr(), p.Bits()
			c.addr(&ip)
			if number(c, &bits, ip.BitLen()); c.reading {
				*p = netip.PrefixFrom(ip, bits)
			}
		})
		if c.reading {
			*n = newNetworks(*n)
		}
	}
}
