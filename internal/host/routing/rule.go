package routing

import (
	"slices"

	"golang.org/x/sys/unix"
)

// policy is the rules of one family, without those that cannot match.
type policy struct {
	rules    []rule
	bySource bool // a rule or a route looks at the source
	plain    bool // the first table with a route for the destination decides
}

type rule struct {
	action uint8
	// operand is a place in routes.fibs, or for a goto in policy.rules.
	operand int

	always       bool // the selectors need not be looked at
	invert       bool
	from, to     block
	oif          int32
	sport, dport portRange

	suppressLength, suppressGroup int32
}

func (r *rule) matches(q *query) bool {
	return r.always || r.invert != (r.from.contains(q.src) && r.to.contains(q.dst) &&
		(r.oif == 0 || r.oif == q.oif) && r.sport.contains(q.flow.DstPort) && r.dport.contains(q.flow.SrcPort))
}

// suppresses reports whether the next rule applies in spite of m. A refusal stands.
func (r *rule) suppresses(m match) bool {
	return m.kind != refused && int32(m.bits) <= r.suppressLength || m.kind == unicast && m.target.group == r.suppressGroup
}

// excludes reports whether e's selectors rule out every segment that the
// engine sends.
func (s *snapshot) excludes(e *ruleEntry) bool {
	return e.foreign || e.iif != "" && !s.hasName(e.iif, func(l link) bool { return l.loopback }) ||
		e.oif != "" && !s.hasName(e.oif, func(l link) bool { return s.isOurs(l.index) })
}

// appliesToOutput reports whether e can match a segment that the engine sends.
func (s *snapshot) appliesToOutput(e *ruleEntry) bool { return e.invert || !s.excludes(e) }

// appliesToInput reports whether e can match a segment that the engine receives.
func (s *snapshot) appliesToInput(e *ruleEntry) bool {
	return e.invert || !e.foreign && e.oif == "" &&
		(e.iif == "" || s.hasName(e.iif, func(l link) bool { return s.isOurs(l.index) }))
}

// reachedTables returns the tables that are worth reading.
func (s *snapshot) reachedTables() map[tableID]bool {
	tables := map[tableID]bool{}
	for i := range s.rules {
		if e := &s.rules[i]; e.action == unix.FR_ACT_TO_TBL && (s.appliesToOutput(e) || s.appliesToInput(e)) {
			tables[e.table] = true
		}
	}
	return tables
}

func (b *builder) policy(family uint8) policy {
	entries := slices.DeleteFunc(slices.Clone(b.rules), func(e ruleEntry) bool { return e.table.family != family })
	if family == unix.AF_INET && slices.Equal(entries, defaultRules(family)) {
		// Until a rule is added, Linux keeps these two tables in one trie, where
		// the longer prefix wins whichever table it is from.
		main, local := entries[1].table, entries[0].table
		b.tables[main] = append(b.tables[main], b.tables[local]...)
		entries = entries[1:]
	}
	entries = slices.DeleteFunc(entries, func(e ruleEntry) bool {
		return e.action == unix.FR_ACT_NOP || !b.appliesToOutput(&e) ||
			e.action == unix.FR_ACT_TO_TBL && len(b.tables[e.table]) == 0
	})
	blocks := len(b.sourceBlocks)
	var p policy
	for _, e := range entries {
		r := b.rule(&e)
		switch e.action {
		case unix.FR_ACT_TO_TBL:
			r.operand = b.fib(e.table)
		case unix.FR_ACT_GOTO:
			for r.operand < len(entries) && entries[r.operand].priority < e.target {
				r.operand++
			}
			r.operand = max(r.operand, len(p.rules)+1) // never backwards
		}
		p.rules = append(p.rules, r)
	}
	p.bySource = len(b.sourceBlocks) > blocks
	p.plain = !p.bySource && !slices.ContainsFunc(p.rules, func(r rule) bool {
		return !r.always || r.action != unix.FR_ACT_TO_TBL || r.suppressLength >= 0 || r.suppressGroup != -1
	})
	return p
}

// rule compiles all of e but its operand.
func (b *builder) rule(e *ruleEntry) rule {
	r := rule{action: e.action, suppressLength: e.suppressLength, suppressGroup: e.suppressGroup}
	if b.excludes(e) || !e.invert && !e.from.IsValid() && !e.to.IsValid() && e.oif == "" && !e.byPort() {
		r.always = true // if excluded, it is here because it is inverted
		return r
	}
	r.invert, r.from, r.to, r.sport, r.dport = e.invert, toBlock(e.from), toBlock(e.to), e.sport, e.dport
	if e.oif != "" {
		l, _ := b.named(e.oif)
		r.oif = int32(l.index)
	}
	if e.from.IsValid() {
		b.sourceBlocks[r.from] = true
	}
	b.out.byPort = b.out.byPort || e.byPort()
	return r
}
