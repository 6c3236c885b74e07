package routing

import (
	"cmp"
	"errors"
	"math"
	"net/netip"
	"os"
	"slices"

	"golang.org/x/sys/unix"
)

// ruleEntry is a policy rule.
type ruleEntry struct {
	table            tableID
	priority, target uint32 // target is a goto's
	action           uint8
	invert           bool

	from, to     netip.Prefix // invalid for all
	iif, oif     string
	sport, dport portRange
	// foreign means that it asks for a mark, a protocol, a user or the like
	// that the engine's segments never have.
	foreign bool

	suppressLength, suppressGroup int32 // -1 for none
}

func (e *ruleEntry) byPort() bool { return e.sport != portRange{} || e.dport != portRange{} }

// portRange matches every port if it is zero.
type portRange struct{ first, last, mask uint16 }

func (r portRange) contains(port uint16) bool {
	if r.mask != 0 {
		return (r.first^port)&r.mask == 0
	}
	return r.last == 0 || r.first <= port && port <= r.last
}

// From linux/fib_rules.h.
const (
	sizeofRuleHeader = 12

	fraDSCP      = 25
	fraFlowLabel = 26
	fraSportMask = 28
	fraDportMask = 29
)

// rules returns the rules of both families, each in the order that they apply.
func (k *kernel) rules() ([]ruleEntry, error) {
	uid := uint32(os.Geteuid())
	list, err := dump(k, unix.RTM_GETRULE, sizeofRuleHeader, func(b []byte) (ruleEntry, bool) { return parseRule(b, uid) })
	if err != nil && !errors.Is(err, unix.EOPNOTSUPP) {
		return nil, err
	}
	// A kernel built without policy routing lists none.
	for _, family := range []uint8{unix.AF_INET, unix.AF_INET6} {
		if !slices.ContainsFunc(list, func(r ruleEntry) bool { return r.table.family == family }) {
			list = append(list, defaultRules(family)...)
		}
	}
	return list, nil
}

func defaultRules(family uint8) []ruleEntry {
	lookup := func(priority, table uint32) ruleEntry {
		return ruleEntry{table: tableID{family, table}, priority: priority, action: unix.FR_ACT_TO_TBL, suppressLength: -1, suppressGroup: -1}
	}
	rules := []ruleEntry{lookup(0, unix.RT_TABLE_LOCAL), lookup(32766, unix.RT_TABLE_MAIN)}
	if family == unix.AF_INET {
		rules = append(rules, lookup(32767, unix.RT_TABLE_DEFAULT))
	}
	return rules
}

func parseRule(b []byte, uid uint32) (ruleEntry, bool) {
	if len(b) < sizeofRuleHeader || !isIP(b[0]) {
		return ruleEntry{}, false
	}
	family, dstLen, srcLen, tos, table, action := b[0], b[1], b[2], b[3], b[4], b[7]
	flags, attrs := native.Uint32(b[8:]), attribute(b[sizeofRuleHeader:])
	optional := func(kind uint16) int32 {
		if value := attrs.get(kind); value != nil {
			return int32(value.word(0))
		}
		return -1
	}
	ports := func(kind, maskKind uint16) portRange {
		return portRange{attrs.get(kind).half(0), attrs.get(kind).half(1), attrs.get(maskKind).half(0)}
	}
	r := ruleEntry{
		table:          tableID{family, cmp.Or(attrs.get(unix.FRA_TABLE).word(0), uint32(table))},
		priority:       attrs.get(unix.FRA_PRIORITY).word(0),
		target:         attrs.get(unix.FRA_GOTO).word(0),
		action:         action,
		invert:         flags&unix.FIB_RULE_INVERT != 0,
		from:           attrs.get(unix.FRA_SRC).prefix(srcLen),
		to:             attrs.get(unix.FRA_DST).prefix(dstLen),
		iif:            attrs.get(unix.FRA_IIFNAME).text(),
		oif:            attrs.get(unix.FRA_OIFNAME).text(),
		sport:          ports(unix.FRA_SPORT_RANGE, fraSportMask),
		dport:          ports(unix.FRA_DPORT_RANGE, fraDportMask),
		suppressLength: optional(unix.FRA_SUPPRESS_PREFIXLEN),
		suppressGroup:  optional(unix.FRA_SUPPRESS_IFGROUP),
	}
	if flags&unix.FIB_RULE_UNRESOLVED != 0 || attrs.get(unix.FRA_L3MDEV).isSet() {
		r.action = unix.FR_ACT_NOP
	}
	firstUID, lastUID := uint32(0), uint32(math.MaxUint32)
	if uids := attrs.get(unix.FRA_UID_RANGE); uids != nil {
		firstUID, lastUID = uids.word(0), uids.word(1)
	}
	protocol := attrs.get(unix.FRA_IP_PROTO)
	r.foreign = tos != 0 || uid < firstUID || uid > lastUID ||
		protocol.isSet() && protocol[0] != unix.IPPROTO_TCP ||
		attrs.get(unix.FRA_FWMARK).word(0)&attrs.get(unix.FRA_FWMASK).word(0) != 0 ||
		attrs.get(unix.FRA_TUN_ID).isSet() || attrs.get(fraDSCP).isSet() || attrs.get(fraFlowLabel).isSet()
	return r, true
}
