package config

import (
	"errors"
	"math"
	"net/netip"
	"regexp"
	"slices"
	"strings"
)

// Rule is an entry of a frontend's access list or routes.
type Rule struct {
	Condition
	Pool   string // of a route that does not reject
	Reject bool
}

// Condition holds if all of its parts that are set do.
type Condition struct {
	Client, Peer, Destination []netip.Prefix
	Ports                     Ranges
	PoolUp                    string
	AtLeast                   int
	TLS                       *bool

	// Together these are one part: the name must match any of them.
	Names, Suffixes []string // in lower case
	Regexps         []*regexp.Regexp

	Unless []Condition
}

// MaxNesting is how deep conditions may lie within each other.
const MaxNesting = 8

var (
	conditionKeys = []string{
		"server_name", "server_name_suffix", "server_name_regex", "tls", "client", "peer", "destination", "port", "pool_up", "at_least", "unless",
	}
	serverNamePattern = regexp.MustCompile(`^(\*|(\*\.)?[A-Za-z0-9_-][A-Za-z0-9_.-]{0,254})$`)
	suffixPattern     = regexp.MustCompile(`^[A-Za-z0-9_.-]{1,255}$`)
)

func (r *reader) readAccess(n node) (rule Rule) {
	n.table(`{ action = "deny", client = "192.0.2.0/24" }`)
	n.only(slices.Concat([]string{"action"}, conditionKeys)...)
	var action string
	text(n.get("action").required(`action = "allow" or "deny"`), &action, oneOf("allow", "deny"))
	return Rule{Condition: r.readCondition(n, 0), Reject: action == "deny"}
}

func (r *reader) readRoute(n node) (rule Rule) {
	n.table(`{ server_name = "app.example", pool = "app" }`)
	n.only(slices.Concat([]string{"pool", "reject"}, conditionKeys)...)
	text(n.get("pool"), &rule.Pool, r.poolName)
	if n.get("reject").boolean(&rule.Reject); rule.Reject == (rule.Pool != "") {
		n.fail(`give either pool = "NAME" or reject = true`)
	}
	rule.Condition = r.readCondition(n, 0)
	return rule
}

func (r *reader) readCondition(n node, depth int) (c Condition) {
	for _, key := range conditionKeys {
		if part := n.get(key); part.value != nil && len(part.items()) == 0 {
			part.fail("an empty list could mean always or never: leave the key out, or list values")
		}
	}
	c.Client = texts(n.get("client"), parsePrefix)
	c.Peer = texts(n.get("peer"), parsePrefix)
	c.Destination = texts(n.get("destination"), parsePrefix)
	n.get("port").ranges(&c.Ports, 1, math.MaxUint16)
	text(n.get("pool_up"), &c.PoolUp, r.poolName)
	c.AtLeast = 1
	if least := n.get("at_least"); least.value != nil {
		n.get("pool_up").required(`pool_up = "NAME", the pool whose backends at_least counts`)
		least.number(&c.AtLeast, 1, math.MaxInt32)
	}
	if tls := n.get("tls"); tls.value != nil {
		c.TLS = new(bool)
		tls.boolean(c.TLS)
	}
	c.Names = texts(n.get("server_name"), lowered(serverNamePattern, `give "app.example", "*.example" or "*", or use server_name_suffix`))
	c.Suffixes = texts(n.get("server_name_suffix"), lowered(suffixPattern, `give the end of a name, such as ".example"`))
	c.Regexps = texts(n.get("server_name_regex"), func(text string) (*regexp.Regexp, error) { return parseRegexp("(?i)" + text) })
	list(n.get("unless"), &c.Unless, func(item node) Condition {
		if depth == MaxNesting {
			item.fail("nested more than %d deep: use several rules", MaxNesting)
			return Condition{}
		}
		item.table(`{ client = "192.0.2.0/24" }`)
		item.only(conditionKeys...)
		return r.readCondition(item, depth+1)
	})
	return c
}

func lowered(pattern *regexp.Regexp, cure string) func(string) (string, error) {
	return func(text string) (string, error) {
		if text = strings.TrimSuffix(text, "."); !pattern.MatchString(text) {
			return "", errors.New(cure)
		}
		return strings.ToLower(text), nil
	}
}
