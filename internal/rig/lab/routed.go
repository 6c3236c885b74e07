package lab

import (
	"cmp"
	"fmt"
	"math"
	"net"
	"os"
	"time"
	"unsafe"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Routed is a client and a server with a router between them. The server is
// 198.18.0.1 and 2001:db8::1, the client 198.18.1.2 and 2001:db8:1::2.
//
// Both ends segment before sending, as onto a wire, so the router drops and
// queues single segments. Their other offloads keep the defaults.
type Routed struct {
	Server, Client *Host
	Router         *Namespace
	// ToServer and ToClient are the router's two interfaces.
	ToServer, ToClient *Host
}

// NewRouted returns a routed network that is ready for traffic.
func NewRouted(opts Options) (*Routed, error) {
	namespaces, err := newNamespaces(3)
	if err != nil {
		return nil, err
	}
	r := &Routed{
		Server:   newHost(namespaces[0], "server0", 0, 1),
		Client:   newHost(namespaces[1], "client0", 1, 2),
		Router:   namespaces[2],
		ToServer: newHost(namespaces[2], "router0", 0, 254),
		ToClient: newHost(namespaces[2], "router1", 1, 254),
	}
	if err := cmp.Or(attach(r.Server, r.ToServer, opts), attach(r.Client, r.ToClient, opts), r.forward()); err != nil {
		r.Close()
		return nil, err
	}
	return r, nil
}

// Close closes all three namespaces.
func (r *Routed) Close() {
	r.Client.Close()
	r.Server.Close()
	r.Router.Close()
}

func attach(end, gateway *Host, opts Options) error {
	if err := connect(end, gateway, opts); err != nil {
		return err
	}
	for _, ip := range gateway.IPs() {
		if err := end.Netlink.RouteAdd(&netlink.Route{LinkIndex: end.Index, Gw: ip.AsSlice()}); err != nil {
			return fmt.Errorf("add a default route via %v: %w", ip, err)
		}
	}
	return end.Do(func() error { return end.disableOffload(unix.ETHTOOL_STSO, "TSO") })
}

func (h *Host) disableOffload(command uint32, name string) error {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return os.NewSyscallError("socket", err)
	}
	defer unix.Close(fd)
	// struct ifreq pointing to a struct ethtool_value.
	request := struct {
		name  [unix.IFNAMSIZ]byte
		value *[2]uint32
		_     [16]byte
	}{value: &[2]uint32{command, 0}}
	copy(request.name[:], h.Interface)
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request))); errno != 0 {
		return fmt.Errorf("turn off %s on %s: %w", name, h.Interface, errno)
	}
	return nil
}

func (r *Routed) forward() error {
	if err := r.Router.Sysctl("net.ipv4.ip_forward", "1"); err != nil || !r.ToServer.IPv6.IsValid() {
		return err
	}
	return r.Router.Sysctl("net.ipv6.conf.all.forwarding", "1")
}

// SetLoss drops each forwarded packet, in either direction, with the given
// probability from 0 to 1. It needs the nft program.
func (r *Routed) SetLoss(probability float64) error {
	const scale = 1_000_000
	if !(probability >= 0 && probability <= 1) {
		return fmt.Errorf("loss %v is not a probability; give a value from 0 to 1", probability)
	}
	rule := "drop"
	if limit := int(math.Round(probability * scale)); limit < scale {
		rule = fmt.Sprintf("numgen random mod %d < %d drop", scale, limit)
	}
	return r.replaceChain("loss", "forward", rule)
}

// SetBlackHole stops or restarts the router's reports of packets too big for
// SetMTU. It needs the nft program.
func (r *Routed) SetBlackHole(on bool) error {
	if !on {
		return r.replaceChain("blackhole", "output")
	}
	return r.replaceChain("blackhole", "output", "icmp type destination-unreachable drop", "icmpv6 type packet-too-big drop")
}

// replaceChain sets a chain's rules in one transaction.
func (r *Routed) replaceChain(chain, hook string, rules ...string) error {
	script := fmt.Sprintf("add table inet lab; add chain inet lab %s { type filter hook %s priority 0; }; flush chain inet lab %[1]s", chain, hook)
	for _, rule := range rules {
		script += fmt.Sprintf("; add rule inet lab %s %s", chain, rule)
	}
	_, err := r.Router.Run("nft", script)
	return err
}

// SetBottleneck limits each direction to bitsPerSecond, behind a drop-tail
// queue that takes the given time to drain. A rate of zero lifts the limit.
func (r *Routed) SetBottleneck(bitsPerSecond uint64, queue time.Duration) error {
	return cmp.Or(r.ToServer.shape(bitsPerSecond/8, queue), r.ToClient.shape(bitsPerSecond/8, queue))
}

func (h *Host) shape(bytesPerSecond uint64, queue time.Duration) error {
	link, err := h.Netlink.LinkByIndex(h.Index)
	if err != nil {
		return err
	}
	// A millisecond's burst rides out late timers; two frames is the least that works.
	rate := max(bytesPerSecond, 1)
	burst := uint32(max(rate/1000, 2*uint64(link.Attrs().MTU+14)))
	tbf := &netlink.Tbf{
		QdiscAttrs: netlink.QdiscAttrs{LinkIndex: h.Index, Handle: netlink.MakeHandle(1, 0), Parent: netlink.HANDLE_ROOT},
		Rate:       rate,
		Buffer:     netlink.Xmittime(rate, burst),
		Limit:      burst + uint32(float64(rate)*queue.Seconds()),
	}
	if bytesPerSecond > 0 {
		return h.Netlink.QdiscReplace(tbf)
	}
	qdiscs, err := h.Netlink.QdiscList(link)
	if len(qdiscs) == 0 || qdiscs[0].Type() != tbf.Type() {
		return err
	}
	return h.Netlink.QdiscDel(tbf)
}

// SetMTU makes the router answer larger packets, in either direction, with
// "fragmentation needed" or "packet too big". Zero lifts the limit, and IPv6
// never goes below 1280.
//
// The limit is on the router's routes, because a veth with a smaller MTU than
// its peer drops what arrives without a word.
func (r *Routed) SetMTU(mtu int) error {
	for _, side := range []*Host{r.ToServer, r.ToClient} {
		for _, ip := range side.IPs() {
			link := subnet(ip)
			route := &netlink.Route{
				LinkIndex: side.Index, Scope: netlink.SCOPE_LINK, MTU: mtu, MTULock: mtu > 0,
				Dst: &net.IPNet{IP: link.IP.Mask(link.Mask), Mask: link.Mask},
			}
			if ip.Is6() {
				route.Priority = 256 // that of the kernel's own route
			}
			if err := r.Router.Netlink.RouteReplace(route); err != nil {
				return fmt.Errorf("set MTU %d towards %v: %w", mtu, route.Dst, err)
			}
		}
	}
	return nil
}
