// Package lab builds small private networks for tests, benchmarks and the demo.
//
// Its namespaces have no name and are held only by descriptors, and its links
// are created inside them. So the machine's own network is never touched, no
// route leads out, and nothing outlives the process, however it ends.
package lab

import (
	"context"
	"fmt"
	"net"
	"strings"
	"sync"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/internal/host/namespace"
)

const dialTimeout = 10 * time.Second

// Namespace is an anonymous network namespace.
type Namespace struct {
	// Netlink reads and changes the namespace's links, addresses and routes.
	Netlink *netlink.Handle

	handle *namespace.Handle

	mu        sync.Mutex
	closed    bool
	processes map[*Process]struct{}
}

// NewNamespace returns a namespace with only its loopback interface, which is up.
func NewNamespace() (*Namespace, error) {
	handle, err := namespace.New()
	if err != nil {
		return nil, err
	}
	n := &Namespace{handle: handle, processes: map[*Process]struct{}{}}
	err = n.Do(func() (err error) {
		if n.Netlink, err = netlink.NewHandle(unix.NETLINK_ROUTE); err != nil {
			return err
		}
		return n.Netlink.LinkSetUp(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Name: "lo"}})
	})
	if err != nil {
		n.Close()
		return nil, err
	}
	return n, nil
}

// Close kills the programs started in the namespace and lets go of it. The
// kernel removes it, with its links, once its last socket is closed.
func (n *Namespace) Close() {
	n.mu.Lock()
	processes, wasClosed := n.processes, n.closed
	n.processes, n.closed = nil, true
	n.mu.Unlock()
	if wasClosed {
		return
	}
	for p := range processes {
		p.Kill()
	}
	if n.Netlink != nil {
		n.Netlink.Close()
	}
	n.handle.Close()
}

// Fd returns the namespace's descriptor, which is valid until Close.
func (n *Namespace) Fd() int { return n.handle.Fd() }

// Do runs f on a thread inside the namespace. Sockets that f opens stay in the
// namespace; goroutines that it starts run outside.
func (n *Namespace) Do(f func() error) error { return n.handle.Do(f) }

// Dial is DialContext with a ten-second limit.
func (n *Namespace) Dial(network, address string) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(context.Background(), dialTimeout)
	defer cancel()
	return n.DialContext(ctx, network, address)
}

// DialContext connects a kernel socket from inside the namespace.
func (n *Namespace) DialContext(ctx context.Context, network, address string) (net.Conn, error) {
	return n.DialWith(ctx, net.Dialer{}, network, address)
}

// DialWith is DialContext with the caller's dialer. The host must be an IP
// address, because names are resolved on threads outside the namespace.
func (n *Namespace) DialWith(ctx context.Context, d net.Dialer, network, address string) (c net.Conn, err error) {
	if err := refuseName(address); err != nil {
		return nil, err
	}
	d.FallbackDelay = -1 // a fallback would be dialled from another thread
	err = n.Do(func() error {
		c, err = d.DialContext(ctx, network, address)
		return err
	})
	return c, err
}

// Listen opens a kernel listener inside the namespace.
func (n *Namespace) Listen(network, address string) (ln net.Listener, err error) {
	if err := refuseName(address); err != nil {
		return nil, err
	}
	var config net.ListenConfig
	config.SetMultipathTCP(false)
	err = n.Do(func() error {
		ln, err = config.Listen(context.Background(), network, address)
		return err
	})
	return ln, err
}

func refuseName(address string) error {
	host, _, err := net.SplitHostPort(address)
	if err != nil {
		return err
	}
	if ip, _, _ := strings.Cut(host, "%"); ip != "" && net.ParseIP(ip) == nil {
		return fmt.Errorf("the lab has no name service; give an IP address instead of %q", host)
	}
	return nil
}
