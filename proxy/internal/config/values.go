package config

import (
	"errors"
	"fmt"
	"net"
	"regexp"
	"regexp/syntax"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/xdptcp/xdptcp/engine"
)

const nameCure = "use a name of up to 64 letters, digits, dots, dashes and underscores"

var (
	namePattern = regexp.MustCompile(`^[\pL\pN_.-]{1,64}$`)
	daysPattern = regexp.MustCompile(`^(\d{1,3}(?:\.\d+)?)d(\d.*)?$`)
	cpusPattern = regexp.MustCompile(`^\d+(-\d+)?(,\d+(-\d+)?)*$`)
	wordPattern = regexp.MustCompile(`^[!-~]+$`)
)

func matching(pattern *regexp.Regexp, cure string) func(string) (string, error) {
	return func(text string) (string, error) {
		if !pattern.MatchString(text) {
			return "", errors.New(cure)
		}
		return text, nil
	}
}

func oneOf[T ~string](choices ...T) func(string) (T, error) {
	return func(text string) (T, error) {
		if !slices.Contains(choices, T(text)) {
			return "", fmt.Errorf("choose one of %q", choices)
		}
		return T(text), nil
	}
}

func parseCongestion(text string) (*engine.Congestion, error) {
	var a engine.Congestion
	return &a, a.Set(text)
}

func parseDuration(text string) (time.Duration, error) {
	if parts := daysPattern.FindStringSubmatch(text); parts != nil {
		days, _ := strconv.ParseFloat(parts[1], 64)
		text = fmt.Sprintf("%fh%s", 24*days, parts[2])
	}
	d, err := time.ParseDuration(text)
	switch {
	case err != nil || d < 0:
		return 0, errors.New(`give a duration such as "500ms", "30s", "2h" or "1d"`)
	case d > 10000*time.Hour:
		return 0, errors.New(`give a duration of at most "10000h"`)
	}
	return d, nil
}

func parsePeriod(text string) (time.Duration, error) {
	d, err := parseDuration(text)
	if err == nil && d < time.Millisecond {
		err = errors.New(`give at least "1ms"`)
	}
	return d, err
}

func parsePath(text string) (string, error) {
	if text != "*" && !strings.HasPrefix(text, "/") && !strings.Contains(text, "://") || !wordPattern.MatchString(text) {
		return "", errors.New(`give a path such as "/health", with spaces and other characters percent-encoded`)
	}
	return text, nil
}

func anyText(text string) (string, error) { return text, nil }

func someText(text string) (string, error) {
	if text == "" {
		return "", errors.New("give at least one character")
	}
	return text, nil
}

func parseRegexp(text string) (*regexp.Regexp, error) {
	r, err := regexp.Compile(text)
	if bad, ok := errors.AsType[*syntax.Error](err); ok {
		err = fmt.Errorf("%v: give a regular expression in RE2's syntax", bad.Code)
	}
	return r, err
}

func parseInterface(text string) (string, error) {
	switch {
	case strings.ContainsAny(text, ",;"):
		return "", errors.New(`give each interface its own quotes, as in ["eth0", "eth1"]`)
	case net.ParseIP(text) != nil:
		return "", errors.New(`this is an address: give the name of its interface, such as "eth0"`)
	case strings.Contains(text, ":"):
		return "", errors.New(`no interface has a colon in its name: for the label "eth0:1" give "eth0"`)
	case !wordPattern.MatchString(text) || strings.ContainsAny(text, "/*[]"):
		return "", errors.New(`give the name of an interface, such as "eth0", or a list such as ["eth0", "eth1"]`)
	}
	return text, nil
}

// Range includes both ends.
type Range struct{ First, Last int }

// Ranges are a set of ports or statuses.
type Ranges []Range

// Contain reports whether any of the ranges has n.
func (rs Ranges) Contain(n int) bool {
	return slices.ContainsFunc(rs, func(r Range) bool { return r.First <= n && n <= r.Last })
}

func parseRange(text string, least, most int) (Range, bool) {
	from, to, isRange := strings.Cut(text, "-")
	if !isRange {
		to = from
	}
	first, err := strconv.ParseUint(from, 10, 16)
	last, lastErr := strconv.ParseUint(to, 10, 16)
	r := Range{int(first), int(last)}
	return r, err == nil && lastErr == nil && least <= r.First && r.First <= r.Last && r.Last <= most
}

func parseZeroCopy(text string) (engine.ZeroCopyMode, error) {
	for _, mode := range []engine.ZeroCopyMode{engine.ZeroCopyAuto, engine.ZeroCopyOn, engine.ZeroCopyOff} {
		if text == mode.String() {
			return mode, nil
		}
	}
	return 0, errors.New(`choose one of "auto", "on", "off"`)
}
