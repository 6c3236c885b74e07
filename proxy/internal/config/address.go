package config

import (
	"errors"
	"fmt"
	"math"
	"net"
	"net/netip"
	"regexp"
	"strconv"
	"strings"
)

var (
	hostPattern = regexp.MustCompile(`^([A-Za-z0-9_][A-Za-z0-9_-]{0,62}\.)*[A-Za-z0-9_-]*[A-Za-z][A-Za-z0-9_-]*\.?$`)

	// mistypedIPv4 is an address with letters that look like digits, or with a slip in
	// its last part. No top-level domain begins with a digit or is a single letter.
	mistypedIPv4 = regexp.MustCompile(`^([0-9OolI]+(\.[0-9OolI]+){3}|(\d+\.){2,}(\d[^.]*|[^.]\d*))\.?$`)
)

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

func parseListen(text string) (ip netip.Addr, ports Range, err error) {
	host, digits, err := net.SplitHostPort(text)
	ports, ok := parseRange(digits, 1, math.MaxUint16)
	switch {
	case err != nil || !ok:
		return ip, ports, errors.New(`give an address such as ":80", "192.0.2.1:80", "[2001:db8::1]:80" or ":8000-8099"`)
	case host == "" || host == "*" || host == "0.0.0.0" || host == "::": // as for net.Listen, each means both families
		return ip, ports, nil
	case strings.EqualFold(host, "localhost"):
		host = "127.0.0.1"
	}
	ip, err = parseIP(host)
	return ip, ports, err
}

func parseMetrics(text string) (string, error) {
	if _, _, ok := splitPort(text); !ok {
		return "", errors.New(`give an address such as "127.0.0.1:9464"`)
	}
	return strings.TrimPrefix(text, "*"), nil
}

func parseEndpoint(text string) (e Endpoint, err error) {
	host, digits, err := net.SplitHostPort(text)
	n, portErr := strconv.Atoi(digits)
	switch {
	case err == nil && host != "" && digits == "*":
	case err != nil || host == "" || portErr != nil || n > math.MaxUint16 || n < -math.MaxUint16 || digits[0] == '0' && n == 0:
		return e, errors.New(`give a host and port such as "192.0.2.1:80", "[2001:db8::1]:80" or "app.example:80", with * for the client's port`)
	case digits[0] == '+' || digits[0] == '-':
		e.Offset = n
	default:
		e.Port = uint16(n)
	}
	switch {
	case strings.EqualFold(host, "localhost"):
		host = "127.0.0.1"
	case !hostPattern.MatchString(host):
	case mistypedIPv4.MatchString(host):
		return e, errors.New("this looks like an IPv4 address with a letter in it: use digits only")
	default:
		e.Host = strings.ToLower(host)
		return e, nil
	}
	e.IP, err = parseIP(host)
	return e, err
}

// String returns the endpoint as a file has it.
func (e Endpoint) String() string {
	host, port := e.Host, strconv.Itoa(int(e.Port))
	if host == "" {
		host = e.IP.String()
	}
	switch {
	case e.Offset != 0:
		port = fmt.Sprintf("%+d", e.Offset)
	case e.Port == 0:
		port = "*"
	}
	return net.JoinHostPort(host, port)
}

// ListenText returns an address of Frontend.Listen as net.Listen takes it.
func ListenText(a netip.AddrPort) string {
	if !a.Addr().IsValid() {
		return ":" + strconv.Itoa(int(a.Port()))
	}
	return a.String()
}
