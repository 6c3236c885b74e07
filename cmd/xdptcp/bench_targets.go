package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// mostLocals bounds what a prefix stands for. So many have ports for 140 million connections.
const mostLocals = 4096

// parseTarget returns a target's host and port, and what its requests get from it.
func parseTarget(text string) (host, port string, u url.URL, _ error) {
	wrong := errors.New("give a host and port such as 192.0.2.1:80 or [2001:db8::1]:80, or a URL such as http://shop.example/cart")
	if !strings.Contains(text, "://") {
		host, port, err := net.SplitHostPort(text)
		if err != nil || host == "" {
			return "", "", u, wrong
		}
		return host, port, u, nil
	}
	parsed, err := url.Parse(text)
	switch {
	case err != nil || parsed.Hostname() == "":
		return "", "", u, wrong
	case parsed.Scheme == "https":
		return "", "", u, errors.New("the generator does not speak TLS: give an http:// URL of the server's plain port")
	case parsed.Scheme != "http":
		return "", "", u, errors.New("only http:// URLs are known: for another protocol, give a host and port, and --raw")
	}
	return parsed.Hostname(), cmp.Or(parsed.Port(), "80"), *parsed, nil
}

// resolver is replaced by tests.
var resolver = net.DefaultResolver

// lookUpTarget returns all the addresses of a target.
func lookUpTarget(text string) (addrs []netip.AddrPort, _ url.URL, _ error) {
	host, service, u, err := parseTarget(text)
	if err != nil {
		return nil, u, err
	}
	port, err := resolver.LookupPort(context.Background(), "tcp", service)
	if err != nil || port == 0 {
		return nil, u, errors.New("give a port from 1 to 65535, and a path only in a URL such as http://shop.example/cart")
	}
	if ip, err := netip.ParseAddr(host); err == nil {
		return []netip.AddrPort{netip.AddrPortFrom(ip.Unmap(), uint16(port))}, u, nil
	}
	ips, err := resolver.LookupNetIP(context.Background(), "ip", host)
	if err != nil {
		return nil, u, fmt.Errorf("%w: give a host that resolves, or its address and --host", err)
	}
	for _, ip := range ips {
		addrs = append(addrs, netip.AddrPortFrom(ip.Unmap(), uint16(port)))
	}
	if u.Host == "" {
		u.Host = strings.TrimSuffix(fmt.Sprintf("%s:%d", host, port), ":80") // RFC 9110 §4.2.3
	}
	slices.SortFunc(addrs, netip.AddrPort.Compare)
	return slices.Compact(addrs), u, nil
}

// resolveTargets makes a target of each address of a name. It leaves out, with a
// warning, those that cannot be dialled at all, as long as the name keeps one.
func (f *benchFlags) resolveTargets() error {
	spare := cmp.Or(f.load.Connections, 128) - len(f.targets)
	for _, text := range f.targets {
		addrs, u, err := lookUpTarget(text)
		if err != nil {
			return fmt.Errorf("--target %s: %w", urlWithoutSecrets(text), err)
		}
		someUsable, kept := slices.ContainsFunc(addrs, f.canDial), 0
		for _, addr := range addrs {
			switch {
			case someUsable && !f.canDial(addr):
				f.warnings = append(f.warnings, fmt.Sprintf("%v of %s gets no load, as there is no route or local address for it", addr.Addr(), u.Hostname()))
			case kept > 0 && spare <= 0:
				f.warnings = append(f.warnings, fmt.Sprintf("%v of %s gets no load, as there are too few --connections", addr.Addr(), u.Hostname()))
			default:
				f.load.Targets, f.load.URLs = append(f.load.Targets, addr), append(f.load.URLs, u)
				spare, kept = spare-min(kept, 1), kept+1
			}
		}
	}
	return nil
}

func (f *benchFlags) canDial(addr netip.AddrPort) bool {
	if locals := f.load.LocalAddresses; len(locals) > 0 {
		return slices.ContainsFunc(locals, func(ip netip.Addr) bool { return ip.Is4() == addr.Addr().Is4() })
	}
	_, err := netlink.RouteGet(addr.Addr().AsSlice())
	return err == nil
}

// localAddresses replaces each prefix by the host's addresses in it: those of
// its interfaces, and those in local routes.
func localAddresses(prefixes []netip.Prefix) (all []netip.Addr, _ error) {
	for _, prefix := range prefixes {
		if prefix.IsSingleIP() {
			all = append(all, prefix.Addr())
			continue
		}
		routes, err := netlink.RouteListFiltered(netlink.FAMILY_ALL,
			&netlink.Route{Table: unix.RT_TABLE_LOCAL, Type: unix.RTN_LOCAL}, netlink.RT_FILTER_TABLE|netlink.RT_FILTER_TYPE)
		if err != nil {
			return nil, fmt.Errorf("cannot list this host's addresses: %w: give --local single addresses", err)
		}
		var found []netip.Addr
		for _, route := range routes {
			own, err := netip.ParsePrefix(route.Dst.String())
			if err != nil || !own.Overlaps(prefix) {
				continue
			}
			if own.Bits() < prefix.Bits() {
				own = prefix
			}
			for ip := own.Addr(); own.Contains(ip) && len(found) < mostLocals; ip = ip.Next() {
				found = append(found, ip)
			}
		}
		if len(found) == 0 {
			return nil, fmt.Errorf("--local %v holds no address of this host: add some with ip address add", prefix)
		}
		slices.SortFunc(found, netip.Addr.Compare)
		all = append(all, slices.Compact(found)...)
	}
	return all, nil
}
