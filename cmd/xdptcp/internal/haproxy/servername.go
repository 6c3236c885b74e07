package haproxy

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
)

var plainName = regexp.MustCompile(`^[\w.-]{0,254}[\w-]$`)

// add takes a pattern in the way of an ACL's -m.
func (n *serverNames) add(method, pattern string) error {
	literal, plain := regexp.QuoteMeta(pattern), plainName.MatchString(pattern)
	switch method = cmp.Or(method, "str"); {
	case method == "str" && plain && pattern[0] != '.':
		n.exact = append(n.exact, strings.ToLower(pattern))
		return nil
	case method == "end" && plain:
		n.suffixes = append(n.suffixes, strings.ToLower(pattern))
		return nil
	}
	expression, known := map[string]string{
		"str": "^" + literal + "$", "end": literal + "$", "beg": "^" + literal, "sub": literal, "reg": pattern,
		"dom": `(^|\.)` + regexp.QuoteMeta(strings.Trim(pattern, "./?:")) + `(\.|$)`,
	}[method]
	if !known {
		return fmt.Errorf("names cannot be matched with -m %s: use str, end, beg, sub, dom or reg", method)
	}
	n.regexps = append(n.regexps, expression)
	return checkRegexp(expression)
}

func checkRegexp(expression string) error {
	if _, err := regexp.Compile(expression); err != nil || expression == "" {
		return fmt.Errorf("%.60q is not a regular expression in RE2's syntax: write it without back-references and look-arounds", expression)
	}
	return nil
}

// lookup is what converters make of the server name.
type lookup struct {
	lower    bool
	method   string // of the map, if there is one
	entries  []mapEntry
	fallback string
}

type mapEntry struct{ key, value string }

func (im *importer) lookup(d *directive, s sample) (l lookup, err error) {
	for _, c := range s.converters {
		method, isMap := strings.CutPrefix(c.name, "map_")
		switch {
		case l.method == "" && c.name == "lower":
			l.lower = true
			continue
		case l.method != "" || !isMap && c.name != "map":
			return l, fmt.Errorf("the converter %s is not understood: use lower and one map", c.name)
		case !isMap:
			method = "str"
		}
		file, fallback, _ := strings.Cut(c.args, ",")
		lines, err := im.readList(d, file)
		if err != nil {
			return l, err
		}
		for _, line := range lines {
			key := strings.Fields(line)[0]
			l.entries = append(l.entries, mapEntry{key, strings.TrimSpace(line[len(key):])})
		}
		if l.method, l.fallback = method, fallback; method == "beg" { // the longest prefix wins
			slices.SortStableFunc(l.entries, func(a, b mapEntry) int { return len(b.key) - len(a.key) })
		}
	}
	return l, nil
}

var anyName = condition{{serverNames: serverNames{exact: []string{"*"}}}}

func (im *importer) serverName(d *directive, c criterion) (condition, error) {
	l, err := im.lookup(d, c.sample)
	switch {
	case err != nil:
		return nil, err
	case c.method == "found" && (l.method == "" || l.fallback != ""):
		return anyName, nil
	case c.method == "found":
		c.method, c.patterns = l.method, nil
		for _, e := range l.entries {
			c.patterns = append(c.patterns, e.key)
		}
	case l.method != "":
		return nil, errors.New("the result of a map cannot be compared: use -m found, or list the names")
	}
	return im.namesLike(d, c, l.lower)
}

func (im *importer) namesLike(d *directive, c criterion, lowered bool) (condition, error) {
	if !c.ignoreCase && !lowered {
		im.note(d, "server names match in any letter case here, as with -i")
	}
	var n serverNames
	for _, pattern := range c.patterns {
		if strings.Contains(pattern, "*") && c.method != "reg" {
			im.note(d, "HAProxy takes the * in %q literally, and so does the result: use -m end for a wildcard", pattern)
		}
		if lowered && !c.ignoreCase && c.method != "reg" && pattern != strings.ToLower(pattern) {
			im.note(d, "%q never matches a name in lower case, so it is left out", pattern)
		} else if err := n.add(c.method, pattern); err != nil {
			return nil, err
		}
	}
	if !n.any() {
		return nil, nil
	}
	return condition{{serverNames: n}}, nil
}
