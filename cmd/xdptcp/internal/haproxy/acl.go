package haproxy

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
)

// scope is where a rule stands, which decides what its ACLs mean (section 7 of the manual).
type scope struct {
	*importer
	section      *section
	beforeData   bool
	beforeHeader bool // a PROXY header may follow, so src is the peer and not the client
}

// test is a rule's condition. Where a part cannot be expressed, the truth lies between
// surely and possibly, and unclear says why.
type test struct {
	surely, possibly condition
	unclear          error
	aboutClient      bool // that part may be about who the client is
}

func exactly(c condition) test { return test{surely: c, possibly: c} }
func unclear(err error) test   { return test{possibly: always, unclear: err} }

func unsetIn(d *directive) test {
	return test{possibly: always, unclear: errors.New(unsetCure(d)), aboutClient: true}
}

func (t test) not() test { return test{not(t.possibly), not(t.surely), t.unclear, t.aboutClient} }

func (t test) join(join func(a, b condition) condition, o test) test {
	return test{join(t.surely, o.surely), join(t.possibly, o.possibly), cmp.Or(t.unclear, o.unclear), t.aboutClient || o.aboutClient}
}

// maxTerms bounds a condition, whose parts are copied each time one is added.
const maxTerms = 256

// test reads the end of a rule, from "if" or "unless" on.
func (sc scope) test(d *directive, words []string) test {
	switch {
	case len(d.unset) > 0:
		return unsetIn(d)
	case len(words) == 0:
		return exactly(always)
	case words[0] != "if" && words[0] != "unless" || len(words) == 1:
		return unclear(fmt.Errorf("%q is not a condition: write if or unless, and then ACLs", words[0]))
	}
	anyOf, allOf, negate := exactly(nil), exactly(always), false
	for rest, terms := words[1:], 0; len(rest) > 0; terms++ {
		if terms == maxTerms || !sc.spend(1+len(anyOf.possibly)+len(allOf.possibly)) {
			return unclear(errors.New("the condition is too long: split the rule"))
		}
		word := strings.TrimLeft(rest[0], "!")
		negate = negate != ((len(rest[0])-len(word))%2 == 1)
		var term test
		switch rest = rest[1:]; {
		case word == "":
			continue
		case word == "||" || strings.EqualFold(word, "or"):
			anyOf, allOf, negate = anyOf.join(or, allOf), exactly(always), false
			if terms == 0 || len(rest) == 0 {
				return unclear(errors.New("the condition begins or ends with or: complete it"))
			}
			continue
		case word == "{":
			end := slices.Index(rest, "}")
			if end < 0 {
				return unclear(errors.New("the condition lacks a }: add one, with a space before it"))
			}
			term, rest = sc.acl(d, rest[:end]), rest[end+1:]
		default:
			term = sc.named(d, word)
		}
		if negate {
			term = term.not()
		}
		allOf, negate = allOf.join(and, term), false
	}
	if anyOf = anyOf.join(or, allOf); words[0] == "unless" {
		return anyOf.not()
	}
	return anyOf
}

var predefinedACLs = map[string]string{"TRUE": "always_true", "FALSE": "always_false", "LOCALHOST": "src 127.0.0.1/8 ::1", "WAIT_END": "wait_end"}

func (sc scope) named(user *directive, name string) (t test) {
	lines := sc.section.acls[name]
	switch definition := predefinedACLs[name]; {
	case len(lines) > 0:
	case definition != "":
		return sc.acl(user, strings.Fields(definition))
	case strings.HasPrefix(name, "HTTP"), strings.HasPrefix(name, "METH_"), name == "RDP_COOKIE", name == "REQ_CONTENT":
		return unclear(unknownFetch(name))
	default:
		return unclear(fmt.Errorf("there is no ACL %q in this section: define it", name))
	}
	for i, d := range lines {
		if !sc.spend(1 + i/64) {
			break
		}
		one := sc.acl(d, d.args[min(1, len(d.args)):])
		if len(d.unset) > 0 {
			one = unsetIn(d)
		}
		if one.unclear != nil {
			one.unclear = fmt.Errorf("acl %s on line %d: %w", name, d.line, one.unclear)
		}
		t = t.join(or, one)
	}
	return t
}

func unknownFetch(name string) error {
	return fmt.Errorf("%s cannot be tested: rules can look at src, dst, dst_port, req.ssl_sni, req.ssl_hello_type, nbsrv and srv_is_up", name)
}

// criterion is an ACL without its name.
type criterion struct {
	sample
	method     string // of -m
	ignoreCase bool
	patterns   []string
}

// sample is a fetch with its converters, such as req.ssl_sni,lower.
type sample struct {
	fetch      call
	converters []call
}

type call struct{ name, args string }

var oldFetches = map[string]string{"req_ssl_sni": "req.ssl_sni", "req_ssl_hello_type": "req.ssl_hello_type"}

func parseSample(text string) (s sample) {
	var calls []call
	for more := true; more; {
		var c call
		if i := strings.IndexAny(text, "(,"); i >= 0 && text[i] == '(' {
			c.name = text[:i]
			c.args, text, _ = strings.Cut(text[i+1:], ")")
			text, more = strings.CutPrefix(text, ",")
		} else {
			c.name, text, more = strings.Cut(text, ",")
		}
		calls = append(calls, c)
	}
	if today, old := oldFetches[calls[0].name]; old {
		calls[0].name = today
	}
	return sample{calls[0], calls[1:]}
}

func (sc scope) acl(d *directive, words []string) test {
	c, err := sc.criterion(d, words)
	var holds condition
	if err == nil {
		holds, err = sc.condition(d, c)
	}
	if err != nil {
		return test{possibly: always, unclear: err, aboutClient: strings.HasPrefix(c.fetch.name, "src") || strings.HasPrefix(c.fetch.name, "sc")}
	}
	return exactly(holds)
}

func (sc scope) criterion(d *directive, words []string) (c criterion, err error) {
	if len(words) == 0 {
		return c, errors.New("the ACL is empty: complete it")
	}
	c.sample, words = parseSample(words[0]), words[1:]
	for len(words) > 0 && strings.HasPrefix(words[0], "-") {
		flag, value := words[0], ""
		if words = words[1:]; len(words) > 0 && (flag == "-f" || flag == "-m" || flag == "-u") {
			value, words = words[0], words[1:]
		}
		switch flag {
		case "-i":
			c.ignoreCase = true
		case "-m":
			c.method = value
		case "-f":
			lines, err := sc.readList(d, value)
			if c.patterns = append(c.patterns, lines...); err != nil {
				return c, err
			}
		case "-n", "-u", "--":
		default:
			return c, fmt.Errorf("the flag %s is not understood: use -i, -m and -f", flag)
		}
		if flag == "--" {
			break
		}
	}
	if c.patterns = append(c.patterns, words...); !sc.spend(8 * len(c.patterns)) {
		return c, errors.New("the lists are too long: shorten them")
	}
	return c, nil
}

func (sc scope) condition(d *directive, c criterion) (condition, error) {
	switch name := c.fetch.name; {
	case sc.beforeData && (name == "req.ssl_sni" || name == "req.ssl_hello_type"):
		sc.note(d, "%s never matches in connection and session rules, which come before any data", name)
		return nil, nil
	case name == "req.ssl_sni":
		return sc.serverName(d, c)
	case len(c.converters) > 0:
		return nil, fmt.Errorf("%s cannot be converted with %s: test it as it is", name, c.converters[0].name)
	case sc.beforeHeader && (name == "dst" || name == "dst_port"):
		return nil, errors.New(name + " cannot be tested before a PROXY header: give each address a frontend of its own")
	case name == "src" || name == "dst":
		return sc.networks(c)
	case name == "dst_port":
		spans, err := c.numbers(1, math.MaxUint16)
		if len(spans) == 0 {
			return nil, err
		}
		return condition{{ports: spans}}, nil
	case name == "req.ssl_hello_type":
		spans, err := c.numbers(1, 1) // a client's hello has type 1
		if len(spans) == 0 {
			return nil, err
		}
		return condition{{tls: "true"}}, nil
	case name == "nbsrv":
		return sc.serversUp(c)
	case len(c.patterns) > 0 || c.method != "" && c.method != "bool":
	case name == "srv_is_up":
		return sc.serverUp(c.fetch.args)
	case name == "wait_end":
		sc.note(d, "WAIT_END counts as true at once, and no client is held back")
		return always, nil
	case name == "always_true":
		return always, nil
	case name == "always_false", name == "ssl_fc": // no listener that is imported has TLS
		return nil, nil
	}
	return nil, unknownFetch(c.fetch.name)
}

func (sc scope) networks(c criterion) (condition, error) {
	if c.method != "" && c.method != "ip" {
		return nil, fmt.Errorf("addresses cannot be matched with -m %s: give networks", c.method)
	}
	var set *addresses
	for _, pattern := range c.patterns {
		if strings.EqualFold(pattern, "localhost") {
			pattern = "127.0.0.1"
		}
		more, ok := parseNetwork(pattern)
		if !ok {
			return nil, fmt.Errorf("%.60q is not an address or network: write it in full, and host names as addresses", pattern)
		}
		set = set.union(more)
	}
	switch {
	case set == nil:
		return nil, nil
	case set == everyone:
		return always, nil
	case c.fetch.name == "dst":
		return condition{{destination: set}}, nil
	case sc.beforeHeader:
		return condition{{peer: set}}, nil
	}
	return condition{{client: set}}, nil
}

// numbers returns the values between least and most that the patterns match.
func (c *criterion) numbers(least, most int) (spans []span, err error) {
	switch c.method {
	case "found":
		return []span{{least, most}}, nil
	case "", "int":
	default:
		return nil, fmt.Errorf("numbers cannot be matched with -m %s: compare them", c.method)
	}
	operator := "eq"
	for _, pattern := range c.patterns {
		if slices.Contains([]string{"eq", "ge", "gt", "le", "lt"}, pattern) {
			operator = pattern
			continue
		}
		full := strings.ReplaceAll(pattern, "-", ":")
		if strings.HasPrefix(full, ":") {
			full = "0" + full
		}
		if strings.HasSuffix(full, ":") {
			full += strconv.Itoa(math.MaxInt32 - 1)
		}
		s, err := parseSpan(full, ":", 0, math.MaxInt32-1)
		if err != nil {
			return nil, err
		}
		s = map[string]span{"eq": s, "ge": {s.first, most}, "gt": {s.first + 1, most}, "le": {least, s.last}, "lt": {least, s.last - 1}}[operator]
		if s = (span{max(s.first, least), min(s.last, most)}); s.first <= s.last {
			spans = append(spans, s)
		}
	}
	return spans, nil
}

func (sc scope) backend(name string) (*section, error) {
	if name == "" && sc.section.isBackend() {
		return sc.section, nil
	}
	if s := sc.backends[name]; s != nil {
		return s, nil
	}
	return nil, fmt.Errorf("there is no backend %q: correct the name, or import the files that make up the configuration as one", name)
}

func (sc scope) serversUp(c criterion) (holds condition, err error) {
	s, err := sc.backend(c.fetch.args)
	if err != nil {
		return nil, err
	}
	most := 0
	for _, srv := range sc.servers(s) {
		if !srv.usable {
			return nil, fmt.Errorf("the servers of %s cannot all be counted: see line %d", s.name, srv.line.line)
		}
		most += srv.count
	}
	atLeast := func(n int) condition {
		switch {
		case n == 0:
			return always
		case n > most:
			return nil
		}
		return condition{{up: &poolRef{section: s}, atLeast: n}}
	}
	spans, err := c.numbers(0, most)
	for _, r := range spans[:min(len(spans), maxTerms)] {
		holds = or(holds, and(atLeast(r.first), not(atLeast(r.last+1))))
	}
	if len(spans) > maxTerms {
		err = errors.New("the condition is too long: use a range")
	}
	return holds, err
}

func (sc scope) serverUp(path string) (condition, error) {
	backend, name, found := strings.Cut(path, "/")
	if !found {
		backend, name = "", path
	}
	s, err := sc.backend(backend)
	if err != nil {
		return nil, err
	}
	ref, err := sc.single(s, name)
	return condition{{up: &ref, atLeast: 1}}, err
}
