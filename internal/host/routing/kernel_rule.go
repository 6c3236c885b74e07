package routing

import (
	"cmp"
	"errors"
	"math"
	"net/netip"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/internal/host/nlattr"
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
	flags, attrs := native.Uint32(b[8:]), nlattr.Value(b[sizeofRuleHeader:])
	optional := func(kind uint16) int32 {
		if value := attrs.Get(kind); value != nil {
			return int32(value.Word(0))
		}
		return -1
	}
	ports := func(kind, maskKind uint16) portRange {
		return portRange{attrs.Get(kind).Half(0), attrs.Get(kind).Half(1), attrs.Get(maskKind).Half(0)}
	}
	r := ruleEntry{
		table:          tableID{family, cmp.Or(attrs.Get(unix.FRA_TABLE).Word(0), uint32(table))},
		priority:       attrs.Get(unix.FRA_PRIORITY).Word(0),
		target:         attrs.Get(unix.FRA_GOTO).Word(0),
		action:         action,
		invert:         flags&unix.FIB_RULE_INVERT != 0,
		from:           attrs.Get(unix.FRA_SRC).Prefix(srcLen),
		to:             attrs.Get(unix.FRA_DST).Prefix(dstLen),
		iif:            attrs.Get(unix.FRA_IIFNAME).Text(),
		oif:            attrs.Get(unix.FRA_OIFNAME).Text(),
		sport:          ports(unix.FRA_SPORT_RANGE, fraSportMask),
		dport:          ports(unix.FRA_DPORT_RANGE, fraDportMask),
		suppressLength: optional(unix.FRA_SUPPRESS_PREFIXLEN),
		suppressGroup:  optional(unix.FRA_SUPPRESS_IFGROUP),
	}
	if flags&unix.FIB_RULE_UNRESOLVED != 0 || attrs.Get(unix.FRA_L3MDEV).IsSet() {
		r.action = unix.FR_ACT_NOP
	}
	firstUID, lastUID := uint32(0), uint32(math.MaxUint32)
	if uids := attrs.Get(unix.FRA_UID_RANGE); uids != nil {
		firstUID, lastUID = uids.Word(0), uids.Word(1)
	}
	protocol := attrs.Get(unix.FRA_IP_PROTO)
	r.foreign = tos != 0 || uid < firstUID || uid > lastUID ||
		protocol.IsSet() && protocol[0] != unix.IPPROTO_TCP ||
		attrs.Get(unix.FRA_FWMARK).Word(0)&attrs.Get(unix.FRA_FWMASK).Word(0) != 0 ||
		attrs.Get(unix.FRA_TUN_ID).IsSet() || attrs.Get(fraDSCP).IsSet() || attrs.Get(fraFlowLabel).IsSet()
	return r, true
}
