package haproxy

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// assumedVersion answers version_atleast and version_before.
var assumedVersion = []int{3, 2, 0}

const maxNesting = 100

// block is an open .if (section 2.4 of the manual).
type block struct {
	line                  int
	taking, taken, inElse bool
}

type blocks []block

func (b blocks) active() bool { return len(b) == 0 || b[len(b)-1].taking }

// follow handles .if, .elif, .else and .endif. It calls holds only where the answer matters.
func (b *blocks) follow(keyword string, line int, holds func() (bool, error)) (err error) {
	if keyword == ".if" {
		if len(*b) == maxNesting {
			return fmt.Errorf("blocks are nested more than %d deep: look for a missing .endif", maxNesting)
		}
		*b = append(*b, block{line: line, taken: !b.active()})
	}
	if len(*b) == 0 {
		return errors.New(keyword + " has no .if: add one, or remove this line")
	}
	top := &(*b)[len(*b)-1]
	switch {
	case keyword == ".endif":
		*b = (*b)[:len(*b)-1]
	case top.inElse:
		return errors.New(keyword + " follows .else: move it before that")
	case keyword == ".else":
		top.taking, top.inElse = !top.taken, true
	case top.taken:
		top.taking = false
	default:
		top.taking, err = holds()
		top.taken = top.taking
	}
	return err
}

// expression evaluates the condition of an .if.
type expression struct {
	env     environment
	rest    string
	depth   int
	assumed bool // the answer depends on HAProxy's build
	failed  bool
}

func evaluate(words []string, env environment) (holds, assumed bool, err error) {
	e := expression{env: env, rest: strings.TrimSpace(strings.Join(words, " "))}
	if e.rest == "" {
		return false, false, nil
	}
	if holds = e.or(); e.failed || strings.TrimSpace(e.rest) != "" {
		err = errors.New("the condition is not understood: use numbers, defined, streq, strneq, strstr, feature, version_atleast and version_before")
	}
	return holds, e.assumed, err
}

func (e *expression) take(token string) (found bool) {
	e.rest, found = strings.CutPrefix(strings.TrimSpace(e.rest), token)
	return found
}

func (e *expression) or() bool {
	holds := e.and()
	for e.take("||") {
		holds = e.and() || holds
	}
	return holds
}

func (e *expression) and() bool {
	holds := e.term()
	for e.take("&&") {
		holds = e.term() && holds
	}
	return holds
}

var termPattern = regexp.MustCompile(`^(?:(-?\d+)|(\w+)\(([^()]*)\))`)

func (e *expression) term() bool {
	e.depth++
	defer func() { e.depth-- }()
	switch {
	case e.depth > maxNesting:
	case e.take("!"):
		return !e.term()
	case e.take("("):
		if holds := e.or(); e.take(")") {
			return holds
		}
	default:
		if m := termPattern.FindStringSubmatch(e.rest); m != nil {
			if e.rest = e.rest[len(m[0]):]; m[1] != "" {
				return strings.Trim(m[1], "-0") != ""
			}
			return e.predicate(m[2], m[3])
		}
	}
	e.failed, e.rest = true, ""
	return false
}

func (e *expression) predicate(name, arguments string) bool {
	first, second, _ := strings.Cut(arguments, ",")
	first, second = strings.Trim(first, `"'`), strings.Trim(second, `"'`)
	switch name {
	case "defined":
		_, set := e.env(first)
		return set
	case "streq", "strneq":
		return (first == second) == (name == "streq")
	case "strstr":
		return strings.Contains(first, second)
	case "feature":
		e.assumed = true
		return slices.Contains(strings.Fields("OPENSSL EPOLL THREAD PROMEX LUA PCRE2 GETADDRINFO"), first)
	case "version_atleast", "version_before":
		e.assumed = true
		version := make([]int, len(assumedVersion))
		release, _, _ := strings.Cut(first, "-")
		for i, part := range strings.SplitN(release, ".", len(version)) {
			version[i], _ = strconv.Atoi(part)
		}
		return (slices.Compare(assumedVersion, version) >= 0) == (name == "version_atleast")
	}
	e.failed = true
	return false
}
