package lab

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/internal/host/namespace"
)

const readyTimeout = 10 * time.Second

// Options describes the links of a network.
type Options struct {
	Queues int // RX and TX queues at each end; 1 if zero
	MTU    int // 1500 if zero
}

// Host is one end of a link, with the namespace it is in.
type Host struct {
	*Namespace
	Interface string
	Index     int
	MAC       net.HardwareAddr
	IPv4      netip.Addr // in a /24
	IPv6      netip.Addr // in a /64; invalid if the kernel or the MTU rules out IPv6
}

// Link returns the host's interface in the form that Netlink's methods take.
func (h *Host) Link() netlink.Link {
	return &netlink.Veth{LinkAttrs: netlink.LinkAttrs{Index: h.Index, Name: h.Interface}}
}

// IPs returns the host's addresses, IPv4 first.
func (h *Host) IPs() []netip.Addr {
	if !h.IPv6.IsValid() {
		return []netip.Addr{h.IPv4}
	}
	return []netip.Addr{h.IPv4, h.IPv6}
}

// Pair is two hosts on one veth link with its default offloads. The server is
// 198.18.0.1 and 2001:db8::1, the client 198.18.0.2 and 2001:db8::2.
type Pair struct {
	Server, Client *Host

	lender *namespace.Handle // of borrowed interfaces
}

// NewPair returns a pair whose link is ready for traffic.
func NewPair(opts Options) (*Pair, error) {
	namespaces, err := newNamespaces(2)
	if err != nil {
		return nil, err
	}
	p := &Pair{
		Server: newHost(namespaces[0], "server0", 0, 1),
		Client: newHost(namespaces[1], "client0", 0, 2),
	}
	if err := connect(p.Server, p.Client, opts); err != nil {
		p.Close()
		return nil, err
	}
	return p, nil
}

// Close closes both namespaces.
func (p *Pair) Close() {
	p.giveBack()
	p.Client.Close()
	p.Server.Close()
}

// Connect joins two namespaces by one more link, named link<subnet> at both ends.
// The hosts get the addresses 1 and 2 in that subnet.
func Connect(a, b *Namespace, subnet byte, opts Options) (first, second *Host, err error) {
	name := fmt.Sprint("link", subnet)
	first, second = newHost(a, name, subnet, 1), newHost(b, name, subnet, 2)
	return first, second, connect(first, second, opts)
}

func newNamespaces(count int) ([]*Namespace, error) {
	var made []*Namespace
	for range count {
		n, err := NewNamespace()
		if err != nil {
			for _, n := range made {
				n.Close()
			}
			return nil, err
		}
		made = append(made, n)
	}
	return made, nil
}

// newHost numbers a host from the ranges for benchmarks (RFC 2544) and
// documentation (RFC 3849).
func newHost(n *Namespace, name string, subnet, number byte) *Host {
	return &Host{
		Namespace: n,
		Interface: name,
		MAC:       net.HardwareAddr{2, 0, 0, 0, subnet, number},
		IPv4:      netip.AddrFrom4([4]byte{198, 18, subnet, number}),
		IPv6:      netip.AddrFrom16([16]byte{0x20, 0x01, 0x0d, 0xb8, 5: subnet, 15: number}),
	}
}

// subnet returns ip with the mask of its link.
func subnet(ip netip.Addr) *net.IPNet {
	if ip.Is4() {
		return &net.IPNet{IP: ip.AsSlice(), Mask: net.CIDRMask(24, 32)}
	}
	return &net.IPNet{IP: ip.AsSlice(), Mask: net.CIDRMask(64, 128)}
}

func connect(a, b *Host, opts Options) error {
	attrs := netlink.NewLinkAttrs()
	attrs.Name, attrs.HardwareAddr, attrs.MTU = a.Interface, a.MAC, cmp.Or(opts.MTU, 1500)
	attrs.NumRxQueues, attrs.NumTxQueues = cmp.Or(opts.Queues, 1), cmp.Or(opts.Queues, 1)
	veth := netlink.NewVeth(attrs)
	veth.PeerName, veth.PeerHardwareAddr, veth.PeerNamespace = b.Interface, b.MAC, netlink.NsFd(b.Fd())
	if err := a.Netlink.LinkAdd(veth); err != nil {
		return fmt.Errorf("create a veth pair with %d queues and MTU %d: %w", attrs.NumRxQueues, attrs.MTU, err)
	}
	for _, h := range []*Host{a, b} {
		if err := h.configure(); err != nil {
			return fmt.Errorf("configure %s: %w", h.Interface, err)
		}
	}
	return cmp.Or(a.WaitReady(), b.WaitReady())
}

func (h *Host) configure() error {
	link, err := h.Netlink.LinkByName(h.Interface)
	if err != nil {
		return err
	}
	h.Index = link.Attrs().Index
	// Skip duplicate address detection and keep addresses while the link is down.
	for name, value := range map[string]string{"disable_ipv6": "0", "accept_dad": "0", "keep_addr_on_down": "1"} {
		err := h.Sysctl("net.ipv6.conf."+h.Interface+"."+name, value)
		if errors.Is(err, os.ErrNotExist) {
			h.IPv6 = netip.Addr{}
		} else if err != nil {
			return err
		}
	}
	for _, ip := range h.IPs() {
		if err := h.Netlink.AddrAdd(link, &netlink.Addr{IPNet: subnet(ip), Flags: unix.IFA_F_NODAD}); err != nil {
			return err
		}
	}
	return h.Netlink.LinkSetUp(link)
}

// WaitReady waits until the interface can carry traffic. The kernel finishes
// bringing a link up in the background and drops packets until then.
func (h *Host) WaitReady() error {
	for start := time.Now(); !h.ready(); time.Sleep(time.Millisecond) {
		if time.Since(start) > readyTimeout {
			return fmt.Errorf("%s is not up after %v", h.Interface, readyTimeout)
		}
	}
	return nil
}

func (h *Host) ready() bool {
	link, err := h.Netlink.LinkByIndex(h.Index)
	if err != nil || link.Attrs().OperState != netlink.OperUp {
		return false
	}
	if !h.IPv6.IsValid() {
		return true
	}
	// The link-local address comes last, and an address works once it has its local route.
	addrs, err := h.Netlink.AddrList(link, netlink.FAMILY_V6)
	if err != nil || !slices.ContainsFunc(addrs, func(a netlink.Addr) bool { return a.IP.IsLinkLocalUnicast() }) {
		return false
	}
	local, err := h.Netlink.RouteListFiltered(netlink.FAMILY_V6,
		&netlink.Route{Table: unix.RT_TABLE_LOCAL, Type: unix.RTN_LOCAL, LinkIndex: h.Index},
		netlink.RT_FILTER_TABLE|netlink.RT_FILTER_TYPE|netlink.RT_FILTER_OIF)
	return err == nil && len(local) >= len(addrs)
}
