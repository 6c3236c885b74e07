package haproxy

import (
	"errors"
	"fmt"
	"math"
	"net/netip"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// forever is the longest time that the load balancer's file can hold.
const forever = 10000 * time.Hour

var (
	timePattern = regexp.MustCompile(`^(\d{1,12})(?:(us|ms|s|m|h|d)(.*))?$`)
	timeUnits   = map[string]time.Duration{
		"us": time.Microsecond, "": time.Millisecond, "ms": time.Millisecond, "s": time.Second, "m": time.Minute, "h": time.Hour, "d": 24 * time.Hour,
	}
)

// time reads a time, which HAProxy rounds up to milliseconds (section 2.5 of the manual).
func (im *importer) time(d *directive, text string) time.Duration {
	m := timePattern.FindStringSubmatch(text)
	if m == nil {
		im.refuse(d, "%q is not a time: give a whole number with us, ms, s, m, h or d", text)
		return 0
	}
	if m[3] != "" {
		im.note(d, "%q is read as %s%s, as HAProxy does", text, m[1], m[2])
	}
	n, _ := strconv.ParseInt(m[1], 10, 64)
	unit := int64(timeUnits[m[2]])
	exact := time.Duration(min(n, int64(forever)/unit) * unit)
	return (exact + time.Millisecond - 1).Truncate(time.Millisecond)
}

// timeOf returns a section's setting, or zero.
func (im *importer) timeOf(s *section, keyword string) time.Duration {
	if d := s.get(keyword); d != nil {
		return im.time(d, d.arg(0))
	}
	return 0
}

func (im *importer) number(d *directive, text string, least, most int) int {
	n, err := strconv.Atoi(text)
	if err != nil || n < least || n > most {
		im.refuse(d, "%q: give a whole number from %d to %d", text, least, most)
		return min(max(n, least), most)
	}
	return n
}

func (im *importer) maxconn(s *section) int {
	if d := s.get("maxconn"); d != nil {
		return im.number(d, d.arg(0), 0, math.MaxInt32)
	}
	return 0
}

// address is an address as bind and server lines have it.
type address struct {
	ip     netip.Addr // unspecified for a wildcard, and not valid for a name
	host   string
	ports  string
	family string // "ipv4" or "ipv6", if a prefix says so
}

var (
	familyPrefixes = map[string]string{
		"ipv4": "ipv4", "tcp4": "ipv4", "stream+ipv4": "ipv4", "ipv6": "ipv6", "tcp6": "ipv6", "stream+ipv6": "ipv6", "ip": "", "tcp": "", "stream+ip": "",
	}
	hostPattern = regexp.MustCompile(`^([A-Za-z0-9_][\w-]{0,62}\.)*[\w-]*[A-Za-z][\w-]*\.?$`)
)

func parseAddress(text string) (a address, err error) {
	if prefix, rest, found := strings.Cut(text, "@"); found || strings.HasPrefix(text, "/") {
		if a.family, found = familyPrefixes[prefix]; !found {
			return a, fmt.Errorf("%q: only TCP over IPv4 and IPv6 is relayed: give an address and port", text)
		}
		text = rest
	}
	a.host = text
	// The last colon starts the port, even after an IPv6 address without brackets.
	if i := strings.LastIndexByte(text, ':'); i >= 0 && !strings.HasSuffix(text, "]") {
		a.host, a.ports = text[:i], text[i+1:]
	}
	if strings.HasPrefix(a.host, "[") {
		a.host = strings.TrimSuffix(a.host[1:], "]")
	}
	wildcard, loopback := netip.IPv4Unspecified(), netip.AddrFrom4([4]byte{127, 0, 0, 1})
	if a.family == "ipv6" {
		wildcard, loopback = netip.IPv6Unspecified(), netip.IPv6Loopback()
	}
	switch ip, err := netip.ParseAddr(a.host); {
	case a.host == "" || a.host == "*" || a.host == "0":
		a.ip = wildcard
	case strings.EqualFold(a.host, "localhost"):
		a.ip = loopback
	case err == nil && ip.Zone() == "":
		a.ip = ip.Unmap()
	case !hostPattern.MatchString(a.host):
		return a, fmt.Errorf("%q is not an address%s", text, expansionHint(text))
	}
	return a, nil
}

func expansionHint(text string) string {
	if strings.Contains(text, "$") {
		return ": variables are only expanded between double quotes"
	}
	return ": correct it"
}

// span is a range of numbers that includes both ends.
type span struct{ first, last int }

func parseSpan(text, separator string, least, most int) (span, error) {
	from, to, isRange := strings.Cut(text, separator)
	if !isRange {
		to = from
	}
	first, err := strconv.Atoi(from)
	last, lastErr := strconv.Atoi(to)
	if errors.Join(err, lastErr) != nil || first < least || first > last || last > most {
		return span{}, fmt.Errorf("%q is not a number or range from %d to %d%s", text, least, most, expansionHint(text))
	}
	return span{first, last}, nil
}

func (s span) String() string {
	if s.first == s.last {
		return strconv.Itoa(s.first)
	}
	return fmt.Sprintf("%d-%d", s.first, s.last)
}

// extend adds a number that is larger than all in the list.
func extend(list []span, n int) []span {
	if last := len(list) - 1; last >= 0 && list[last].last == n-1 {
		list[last].last = n
		return list
	}
	return append(list, span{n, n})
}

// path places a relative file name as the global section says.
func (im *importer) path(name, baseKeyword string) string {
	if base := im.global.get(baseKeyword); base != nil && !filepath.IsAbs(name) {
		name = filepath.Join(base.arg(0), name)
	}
	switch d := im.global.get("default-path"); {
	case filepath.IsAbs(name):
	case d.arg(0) == "config":
		return filepath.Join(filepath.Dir(im.Name), name)
	case d.arg(0) == "parent":
		return filepath.Join(filepath.Dir(im.Name), "..", name)
	case d.arg(0) == "origin":
		return filepath.Join(d.arg(1), name)
	}
	return name
}

// readList returns the lines of a file of patterns, or of a map.
func (im *importer) readList(d *directive, name string) (lines []string, err error) {
	if !im.spend(1) {
		return nil, errors.New("the lists are too long: shorten them")
	}
	data, err := im.ReadFile(im.path(name, ""))
	var text string
	if err == nil {
		im.spend(len(data) / 8)
		text, err = decode(data)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w: run the import where HAProxy's lists can be read", name, err)
	}
	im.note(d, "the entries of %s are copied, so later changes to it have no effect", name)
	for line := range strings.Lines(text) {
		if line = strings.TrimSpace(line); line != "" && line[0] != '#' {
			lines = append(lines, line)
		}
	}
	return lines, nil
}
