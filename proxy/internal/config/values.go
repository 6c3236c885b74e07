package config

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/xdptcp/xdptcp/engine"
)

var (
	namePattern = regexp.MustCompile(`^[\pL\pN_.-]{1,64}$`)
	hostPattern = regexp.MustCompile(`^([A-Za-z0-9_][A-Za-z0-9_-]{0,62}\.)*[A-Za-z0-9_-]*[A-Za-z][A-Za-z0-9_-]*\.?$`)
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
	d, err := time.ParseDuration(text)
	if err != nil || d < 0 || d > 10000*time.Hour {
		return 0, errors.New(`give a duration such as "500ms", "30s" or "2h"`)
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
	if !strings.HasPrefix(text, "/") || !wordPattern.MatchString(text) {
		return "", errors.New(`give a path such as "/health", with spaces and other characters percent-encoded`)
	}
	return text, nil
}

func parseIP(text string) (netip.Addr, error) {
	ip, err := netip.ParseAddr(text)
	switch ip = ip.Unmap(); {
	case err != nil || ip.Zone() != "":
		return ip, errors.New(`give an IP address such as "192.0.2.1" or "2001:db8::1"`)
	case ip.IsMulticast() || ip.IsUnspecified():
		return ip, errors.New("give the address of one host")
	}
	return ip, nil
}

func parsePrefix(text string) (netip.Prefix, error) {
	p, err := netip.ParsePrefix(text)
	if ip, ipErr := netip.ParseAddr(text); ipErr == nil {
		p, err = ip.Prefix(ip.BitLen())
	}
	switch {
	case err != nil:
		return p, errors.New(`give a network such as "192.0.2.0/24" or "2001:db8::/32", or one address`)
	case p.Addr().Is4In6():
		return p, errors.New("write an IPv4 network in the IPv4 form")
	case p != p.Masked():
		return p, fmt.Errorf("it has host bits set: write %q or %q", p.Masked(), p.Addr())
	}
	return p, nil
}

func splitPort(text string) (host string, port uint16, ok bool) {
	host, digits, err := net.SplitHostPort(text)
	n, portErr := strconv.ParseUint(digits, 10, 16)
	return host, uint16(n), err == nil && portErr == nil && n != 0
}

func parseListen(text string) (netip.AddrPort, error) {
	host, port, ok := splitPort(text)
	if !ok {
		return netip.AddrPort{}, errors.New(`give an address such as ":80", "192.0.2.1:80" or "[2001:db8::1]:80"`)
	}
	if host == "" || host == "0.0.0.0" || host == "::" { // as for net.Listen, each means both families
		return netip.AddrPortFrom(netip.Addr{}, port), nil
	}
	ip, err := parseIP(host)
	return netip.AddrPortFrom(ip, port), err
}

func parseMetrics(text string) (string, error) {
	if _, _, ok := splitPort(text); !ok {
		return "", errors.New(`give an address such as "127.0.0.1:9464"`)
	}
	return text, nil
}

func parseBackend(text string) (Backend, error) {
	host, port, ok := splitPort(text)
	b := Backend{Port: port, Weight: 1}
	switch {
	case !ok || host == "":
		return b, errors.New(`give a host and port such as "192.0.2.1:80", "[2001:db8::1]:80" or "app.example:80"`)
	case strings.EqualFold(host, "localhost"):
		host = "127.0.0.1"
	case hostPattern.MatchString(host):
		b.Host = strings.ToLower(host)
		return b, nil
	}
	var err error
	b.IP, err = parseIP(host)
	return b, err
}

// ListenText returns an address of Frontend.Listen as net.Listen takes it.
func ListenText(a netip.AddrPort) string {
	if !a.Addr().IsValid() {
		return ":" + strconv.Itoa(int(a.Port()))
	}
	return a.String()
}

func overlap(a, b netip.AddrPort) bool {
	return a.Port() == b.Port() && (a.Addr() == b.Addr() || !a.Addr().IsValid() || !b.Addr().IsValid())
}

func (b *Backend) sameServer(other Backend) bool {
	return b.Host == other.Host && b.IP == other.IP && b.Port == other.Port
}

func parseZeroCopy(text string) (engine.ZeroCopyMode, error) {
	for _, mode := range []engine.ZeroCopyMode{engine.ZeroCopyAuto, engine.ZeroCopyOn, engine.ZeroCopyOff} {
		if text == mode.String() {
			return mode, nil
		}
	}
	return 0, errors.New(`choose one of "auto", "on", "off"`)
}
