package routing

import "github.com/xdptcp/xdptcp/seg"

// Route finds the way back for an incoming flow: Src is the remote end, and Dst
// is our address, or zero if one is to be chosen. DstPort may be zero. Last is
// the link that the flow last used.
//
// The answer is the kernel's for a TCP socket of this process, with two
// exceptions. If that leaves by an interface that is not the engine's, it is the
// answer for a socket bound to one that is, provided that its route is as
// specific. And an interface without a carrier is used only if no other will do.
func (t *Table) Route(flow *seg.Flow, last seg.Link) (r Route, _ Outcome) {
	if !flow.Src.IsUnicast() {
		if flow.Src.IP().IsLoopback() {
			return Route{}, Local
		}
		return Route{}, Invalid
	}
	h := t.plainHop(&flow.Src)
	if h == nil {
		return t.routeByRules(flow, last)
	}
	r.Source = flow.Dst
	if isUnspecified(&flow.Dst) {
		if r.Source = h.sourceFor(&flow.Src); isUnspecified(&r.Source) {
			return Route{}, NoRoute
		}
	}
	h.fill(&r, &flow.Src)
	return r, Routed
}

// plainHop is a short cut for the usual host, where only the destination
// matters and has one way out. It returns nil in any other case.
func (t *Table) plainHop(dst *seg.Addr) *hop {
	p, key := t.routes.policyFor(dst), toUint128(dst)
	if !p.plain || t.degraded || isLinkLocal(dst) {
		return nil
	}
	for i := range p.rules {
		f := &t.routes.fibs[p.rules[i].operand]
		if first := f.spans.find(key); first != 0 {
			e := &f.entries[first]
			if target := &t.routes.targets[e.target]; target.kind == unicast && len(target.hops) == 1 && target.hops[0].ours && !e.hasStandby {
				return &target.hops[0]
			}
			break
		}
	}
	return nil
}

// fill sets all of r but the source.
func (h *hop) fill(r *Route, dst *seg.Addr) {
	r.Hop, r.Link, r.Tags, r.MTU = h.towards(dst), h.device.link, h.device.tags, int(h.mtu)
}

func (t *Table) routeByRules(flow *seg.Flow, last seg.Link) (r Route, _ Outcome) {
	var q query
	q.init(t, flow)
	var m match
	if isLinkLocal(&flow.Src) {
		m = t.onLink(&q, last)
	} else if m = t.resolve(&q, last); t.degraded && !m.isOurs() {
		q.init(t, flow)
		q.withoutCarrier = true
		m = t.resolve(&q, last)
	}
	switch {
	case m.kind == local:
		return Route{}, Local
	case m.kind == notUnicast:
		return Route{}, Invalid
	case m.kind == unicast && !m.hop.ours:
		return Route{}, Elsewhere
	case m.kind != unicast || !q.hasSource():
		return Route{}, NoRoute
	}
	r.Source = q.flow.Dst
	m.hop.fill(&r, &flow.Src)
	return r, Routed
}

// resolve returns the route to use, and gives q a source if it has none.
func (t *Table) resolve(q *query, last seg.Link) match {
	if q.hasSource() {
		return t.withSource(q, last)
	}
	m := t.connect(q)
	if !t.needsDetour(m) {
		return m
	}
	for i := range t.Interfaces {
		for _, d := range t.routes.devices[(int(last)+i)%len(t.Interfaces)] {
			if other := t.connectBy(d, q, m.bits); other.isOurs() {
				return other
			}
		}
	}
	return m
}

// needsDetour reports whether to look for another way than m. A route that is
// missing may have gone with one of our interfaces.
func (t *Table) needsDetour(m match) bool {
	return m.kind == unicast && !m.hop.ours || m.kind == missing && t.degraded
}

// withSource is resolve for a query that has a source.
func (t *Table) withSource(q *query, last seg.Link) match {
	m := t.lookup(q)
	if !t.needsDetour(m) {
		return m
	}
	for i := range t.Interfaces {
		for _, d := range t.routes.devices[(int(last)+i)%len(t.Interfaces)] {
			if other, ok := t.lookupBy(d, q, m.bits); ok {
				return other
			}
		}
	}
	return m
}

// lookupBy looks for a route by d with a prefix of at least minBits. A shorter
// one would send another interface's network to our default gateway.
func (t *Table) lookupBy(d *device, q *query, minBits uint8) (match, bool) {
	q.oif = d.index
	m := t.lookup(q)
	q.oif = 0
	return m, m.isOurs() && m.bits >= minBits
}

// connect does what connect(2) does for an unbound socket: one lookup chooses
// the source, and another with that source the route.
func (t *Table) connect(q *query) match {
	m := t.lookup(q)
	switch {
	case m.kind == unicast:
		m.hop.chooseSource(q)
	case !q.ipv4 && q.policy.bySource && (m.kind == missing || m.kind == refused):
		// IPv6 tries again with any source, for the sake of source-specific routes.
		source := t.routes.anySource.choose(&q.flow.Src)
		q.setSource(&source)
	}
	if q.hasSource() && (q.policy.bySource || m.isMultipath()) {
		return t.lookup(q)
	}
	return m
}

// connectBy looks for a source that gives a route by d. The result is the one
// that the flow will get from then on.
func (t *Table) connectBy(d *device, q *query, minBits uint8) match {
	q.clearSource()
	if m, ok := t.lookupBy(d, q, minBits); ok && m.hop.chooseSource(q) {
		if m = t.withSource(q, d.link); m.isOurs() {
			return m
		}
	}
	for i := range d.ruled {
		if d.ruled[i].Is4() != q.ipv4 {
			continue
		}
		q.setSource(&d.ruled[i])
		if _, ok := t.lookupBy(d, q, minBits); ok {
			if m := t.withSource(q, d.link); m.isOurs() {
				return m
			}
		}
	}
	return match{}
}

// chooseSource gives q the hop's source, and reports whether there is one.
func (h *hop) chooseSource(q *query) bool {
	if source := h.sourceFor(&q.flow.Src); !isUnspecified(&source) {
		q.setSource(&source)
	}
	return q.hasSource()
}

func (h *hop) sourceFor(dst *seg.Addr) seg.Addr {
	if h.source == (seg.Addr{}) && !dst.Is4() {
		return h.device.sources.choose(dst)
	}
	return h.source
}

// onLink resolves a link-local destination, which means nothing on another link
// (RFC 4007 §5).
func (t *Table) onLink(q *query, last seg.Link) match {
	d := t.zoneOf(q, last)
	if d == nil {
		return match{}
	}
	q.oif, q.withoutCarrier = d.index, true
	if q.hasSource() {
		return t.lookup(q)
	}
	return t.connect(q)
}

// zoneOf returns the device that has q's source, or else the last link's.
func (t *Table) zoneOf(q *query, last seg.Link) *device {
	for i := range t.Interfaces {
		for _, d := range t.routes.devices[(int(last)+i)%len(t.Interfaces)] {
			if d.own[q.flow.Dst] {
				return d
			}
		}
	}
	if devices := t.routes.devicesOf(last); len(devices) > 0 {
		return devices[0]
	}
	return nil
}
