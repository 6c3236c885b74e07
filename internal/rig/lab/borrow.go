package lab

import (
	"cmp"
	"fmt"
	"net"

	"github.com/vishvananda/netlink"

	"github.com/xdptcp/xdptcp/internal/host/namespace"
)

// BorrowPair is NewPair on two of the caller's interfaces that are wired to
// each other, such as a test machine's spare NICs. They must be down. They keep
// their queues, and Close gives them back.
func BorrowPair(server, client string, opts Options) (*Pair, error) {
	namespaces, err := newNamespaces(2)
	if err != nil {
		return nil, err
	}
	p := &Pair{Server: newHost(namespaces[0], server, 0, 1), Client: newHost(namespaces[1], client, 0, 2)}
	if p.lender, err = namespace.Current(); err == nil {
		err = cmp.Or(p.Server.borrow(opts), p.Client.borrow(opts))
	}
	if err == nil {
		err = cmp.Or(p.Server.WaitReady(), p.Client.WaitReady())
	}
	if err != nil {
		p.Close()
		return nil, err
	}
	return p, nil
}

func (h *Host) borrow(opts Options) error {
	link, err := netlink.LinkByName(h.Interface)
	if err != nil {
		return fmt.Errorf("borrow %s: %w", h.Interface, err)
	}
	if link.Attrs().Flags&net.FlagUp != 0 {
		return fmt.Errorf("%s is up and may be in use; give a spare interface that is down", h.Interface)
	}
	h.MAC = link.Attrs().HardwareAddr
	if err := netlink.LinkSetMTU(link, cmp.Or(opts.MTU, 1500)); err != nil {
		return fmt.Errorf("set the MTU of %s: %w", h.Interface, err)
	}
	if err := netlink.LinkSetNsFd(link, h.Fd()); err != nil {
		return fmt.Errorf("borrow %s: %w", h.Interface, err)
	}
	return h.configure()
}

// giveBack spares the next borrower the wait until the kernel has removed the
// namespaces, which would return the interfaces too.
func (p *Pair) giveBack() {
	if p.lender == nil {
		return
	}
	for _, h := range []*Host{p.Server, p.Client} {
		if h.Index != 0 {
			_ = h.Netlink.LinkSetNsFd(h.Link(), p.lender.Fd())
		}
	}
	p.lender.Close()
	p.lender = nil
}
