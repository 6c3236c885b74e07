package haproxy

import (
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strings"
)

// listener is an address and port as the load balancer sees it: the zero address is both wildcards.
type listener struct {
	ip   netip.Addr
	port int
}

type families uint8

const (
	ipv4 families = 1 << iota
	ipv6
)

func familyOf(ip netip.Addr) families {
	if ip.Is4() {
		return ipv4
	}
	return ipv6
}

// binding is what bind lines say of a listener.
type binding struct {
	families    families
	acceptProxy bool
}

// group is listeners that one frontend can serve.
type group struct {
	binding
	wildcard  bool
	listeners []listener
}

// strangers returns the peers that the load balancer's wildcard would let in and HAProxy's did not.
func (g *group) strangers() *addresses {
	if !g.wildcard {
		return nil
	}
	return map[families]*addresses{ipv4: allIPv6, ipv6: allIPv4}[g.families]
}

func (g *group) texts() (list []string) {
	var hosts []netip.Addr
	ports := map[netip.Addr][]int{}
	for _, l := range g.listeners {
		if ports[l.ip] == nil {
			hosts = append(hosts, l.ip)
		}
		ports[l.ip] = append(ports[l.ip], l.port)
	}
	for _, ip := range hosts {
		var spans []span
		for _, port := range slices.Sorted(slices.Values(ports[ip])) {
			spans = extend(spans, port)
		}
		for _, s := range spans {
			list = append(list, hostText(ip)+":"+s.String())
		}
	}
	return list
}

func hostText(ip netip.Addr) string {
	switch {
	case !ip.IsValid():
		return ""
	case ip.Is6():
		return "[" + ip.String() + "]"
	}
	return ip.String()
}

// groups reads a section's bind lines. Most sections make one group.
func (im *importer) groups(s *section) (groups []*group) {
	var order []listener
	bound := map[listener]binding{}
	for _, d := range s.all("bind") {
		err := im.bind(d, func(l listener, b binding) error {
			before, again := bound[l]
			switch other := im.listeners[l]; {
			case other != nil && other != s:
				return fmt.Errorf("%s has port %d already, and a wildcard here is for both families: give each its own address", other.header.title(), l.port)
			case again && before.acceptProxy != b.acceptProxy:
				return fmt.Errorf("port %d is bound with and without accept-proxy: give each its own address", l.port)
			case !again:
				order = append(order, l)
			}
			im.listeners[l], bound[l] = s, binding{before.families | b.families, b.acceptProxy}
			return nil
		})
		if err != nil {
			im.refuse(d, "%v", err)
		}
	}
	// Wildcards come first, as an explicit address can join any group that has its family.
	for _, wildcard := range []bool{true, false} {
		for _, l := range order {
			if b := bound[l]; l.ip.IsValid() != wildcard {
				i := slices.IndexFunc(groups, func(g *group) bool {
					return g.binding == b || !wildcard && g.acceptProxy == b.acceptProxy && (!g.wildcard || g.families&b.families != 0)
				})
				if i < 0 {
					i, groups = len(groups), append(groups, &group{binding: b, wildcard: wildcard})
				}
				groups[i].listeners = append(groups[i].listeners, l)
			}
		}
	}
	return groups
}

// bindOptions have no effect here. Those with = take a value.
var bindOptions = strings.Fields(`name= id= guid-prefix= label= nice= backlog= process= thread= shards= mss= tcp-ut= nbconn= idle-ping=
	defer-accept tfo`)

// bind calls listen for each address and port of a line, unless the line is refused.
func (im *importer) bind(d *directive, listen func(listener, binding) error) error {
	if len(d.unset) > 0 {
		return errors.New(unsetCure(d))
	}
	var acceptProxy, v6only bool
	for i := 1; i < len(d.args); i++ {
		switch option := d.args[i]; {
		case option == "accept-proxy":
			acceptProxy = true
		case option == "v6only":
			v6only = true
		case option == "transparent":
			im.note(d, "transparent has no effect here: for an address that the host lacks, set ip_nonlocal_bind")
		case option == "v4v6": // as Linux does by default
		case option == "ssl" || option == "crt" || option == "crt-list" || option == "alpn":
			return errors.New("TLS is passed through and not terminated: let the servers terminate it, or keep this listener in HAProxy")
		case option == "interface" || option == "namespace":
			return fmt.Errorf("a listener cannot be tied to one %s: bind to its address", option)
		case option == "maxconn":
			im.refuse(d, "a listener has no limit of its own: move maxconn to the section")
			i++
		case slices.Contains(bindOptions, option+"="):
			i++
			fallthrough
		case slices.Contains(bindOptions, option):
			im.note(d, "%s has no effect here", option)
		default:
			return fmt.Errorf("the option %q is not understood: correct or remove it", option)
		}
	}
	for text := range strings.SplitSeq(d.arg(0), ",") {
		a, err := parseAddress(text)
		if err != nil {
			return err
		}
		ports, err := parseSpan(a.ports, "-", 1, math.MaxUint16)
		if err != nil {
			return fmt.Errorf("the port %w", err)
		}
		b := binding{familyOf(a.ip), acceptProxy}
		switch {
		case !a.ip.IsValid():
			return fmt.Errorf("%q is a name: give the address that it stands for", a.host)
		case a.ip == netip.IPv6Unspecified() && !v6only:
			b.families = ipv4 | ipv6
			fallthrough
		case a.ip.IsUnspecified():
			a.ip = netip.Addr{}
		}
		for port := ports.first; port <= ports.last && im.spend(8); port++ {
			if err := listen(listener{a.ip, port}, b); err != nil {
				return err
			}
		}
	}
	return nil
}
