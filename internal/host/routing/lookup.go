package routing

import (
	"cmp"
	"math/bits"

	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/seg"
)

// query is the key of one lookup, as the kernel's struct flowi is.
type query struct {
	flow     seg.Flow // the incoming one; Dst is zero until there is a source
	dst, src uint128
	policy   *policy
	oif      int32 // the only device to leave by, or zero
	ipv4     bool

	withoutCarrier bool // our interfaces count even if they are not Up
}

// unspecified4 is 0.0.0.0, which is what IPv4 rules see until there is a source.
var unspecified4 = uint128{lo: 0xffff << 32}

func isUnspecified(a *seg.Addr) bool {
	n := toUint128(a)
	return n == uint128{} || n == unspecified4
}

func (q *query) init(t *Table, flow *seg.Flow) {
	q.flow, q.dst, q.src = *flow, toUint128(&flow.Src), toUint128(&flow.Dst)
	q.policy, q.ipv4 = t.routes.policyFor(&flow.Src), flow.Src.Is4()
	if isUnspecified(&flow.Dst) {
		q.clearSource()
	}
}

func (q *query) hasSource() bool { return q.flow.Dst != seg.Addr{} }

func (q *query) setSource(a *seg.Addr) { q.flow.Dst, q.src = *a, toUint128(a) }

func (q *query) clearSource() {
	if q.flow.Dst, q.src = (seg.Addr{}), (uint128{}); q.ipv4 {
		q.src = unspecified4
	}
}

// match is the result of one lookup.
type match struct {
	target *target // nil unless a route matched
	hop    *hop    // set if the kind is unicast
	kind   kind
	bits   uint8 // the length of the route's prefix
}

func (m match) isMultipath() bool { return m.kind == unicast && len(m.target.hops) > 1 }

func (m match) isOurs() bool { return m.kind == unicast && m.hop.ours }

// lookup goes through the rules as Linux's fib_rules_lookup does.
func (t *Table) lookup(q *query) match {
	rules := q.policy.rules
	for i := 0; i < len(rules); i++ {
		switch r := &rules[i]; {
		case !r.matches(q):
		case r.action == unix.FR_ACT_TO_TBL:
			if m := t.search(&t.routes.fibs[r.operand], q); m.kind != missing && !r.suppresses(m) {
				return m
			}
		case r.action == unix.FR_ACT_GOTO:
			i = r.operand - 1
		default:
			return match{kind: refused}
		}
	}
	return match{}
}

// search returns the best usable route in one table.
func (t *Table) search(f *fib, q *query) match {
	var matched bool
	var best match // a route whose gateway has failed, while its standbys are tried
	for i := f.spans.find(q.dst); i != 0; i = f.entries[i].next {
		e := &f.entries[i]
		target := &t.routes.targets[e.target]
		if !target.from.contains(q.src) || e.shadowed && !matched {
			continue
		}
		matched = true
		m := match{target: target, kind: target.kind, bits: e.bits}
		switch {
		case m.kind == local && q.oif != 0 && len(target.hops) > 0 && target.hops[0].device.index != q.oif:
			continue // every link has its own link-local addresses
		case m.kind != unicast:
			return m
		}
		if m.hop = t.chooseHop(target, q); m.hop != nil {
			if best.hop == nil && (!e.hasStandby || !m.hop.ours) || m.hop.ours && !t.hasFailed(m.hop, q) {
				return m
			}
			best = cmp.Or(best, m)
		}
		if !e.hasStandby && best.hop != nil {
			break
		}
	}
	return best
}

// merit orders the hops of a route. The higher bits weigh more.
type merit uint8

const (
	usable merit = 1 << iota
	hasOurSource
	answers
	hasCarrier
	isOurs
)

func (t *Table) canUse(h *hop, q *query) bool {
	if q.oif != 0 && h.device.index != q.oif {
		return false
	}
	if !h.ours || !t.degraded {
		return true
	}
	i := &t.Interfaces[h.device.link]
	return i.Up || q.withoutCarrier && !i.Gone
}

func (t *Table) hasFailed(h *hop, q *query) bool {
	n := t.neighbours[h.towards(&q.flow.Src)]
	return n.shunned || n.state == Failed
}

func (h *hop) towards(dst *seg.Addr) Hop {
	if h.gateway == (seg.Addr{}) {
		return Hop{h.device.index, *dst}
	}
	return Hop{h.device.index, h.gateway}
}

func (t *Table) meritOf(h *hop, q *query) merit {
	if !t.canUse(h, q) {
		return 0
	}
	if !h.ours {
		return usable
	}
	m := usable | isOurs
	if t.Interfaces[h.device.link].Up {
		m |= hasCarrier
	}
	if !t.hasFailed(h, q) {
		m |= answers
	}
	// An uplink's provider may drop what comes from another's addresses.
	if !q.hasSource() || h.device.own[q.flow.Dst] || !t.routes.assigned[q.flow.Dst] {
		m |= hasOurSource
	}
	return m
}

// chooseHop spreads destinations over hops by weight, with the hash-threshold
// method of RFC 2992. Only those whose hop is worse than another are moved.
func (t *Table) chooseHop(target *target, q *query) *hop {
	hops := target.hops
	if len(hops) <= 1 {
		if len(hops) == 0 || !t.canUse(&hops[0], q) {
			return nil
		}
		return &hops[0]
	}
	const golden, perfect = 0x9e3779b97f4a7c15, isOurs<<1 - 1
	point, rest := bits.Mul64((q.dst.hi*golden^q.dst.lo)*golden, uint64(target.weight))
	first := 0
	for ; point >= uint64(hops[first].weight); first++ {
		point -= uint64(hops[first].weight)
	}
	chosen, best := &hops[first], t.meritOf(&hops[first], q)
	if best == perfect {
		return chosen
	}
	// Weighted reservoir sampling picks among the best in one pass.
	var weight uint64
	for i := range hops {
		h := &hops[i]
		switch m := t.meritOf(h, q); {
		case m > best:
			chosen, best, weight = h, m, uint64(h.weight)
		case m == best && weight > 0:
			weight += uint64(h.weight)
			if point, rest = bits.Mul64((rest^rest>>32)*golden, weight); point < uint64(h.weight) {
				chosen = h
			}
		}
	}
	if best == 0 {
		return nil
	}
	return chosen
}
