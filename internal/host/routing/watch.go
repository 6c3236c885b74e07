package routing

import (
	"errors"
	"fmt"
	"os"
	"sync"
	"syscall"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// watcher boils the kernel's notifications down to what must be read again.
// It never passes on their contents, so a late one cannot undo a newer fact.
type watcher struct {
	file *os.File
	wake chan struct{}

	mu       sync.Mutex
	stale    staleness
	interest interest
}

// interest is what notifications are picked by. It is set before the things that
// it names are read, so that no change falls between the two.
type interest struct {
	devices map[int32]bool // the engine's interfaces and their VLANs
	tables  map[tableID]bool
}

// staleness is what has changed since the publisher last looked.
type staleness struct {
	// links are the devices that changed: true if deleted, even if the index is in use again.
	links         map[int32]bool
	routes        bool // with the links, addresses and rules
	allNeighbours bool
	neighbours    map[Hop]bool // true if it failed, even if only for a moment
}

// maxStaleNeighbours is where one dump becomes cheaper than single lookups.
const maxStaleNeighbours = 256

func newWatcher() (*watcher, error) {
	var groups uint32
	for _, group := range []int{
		unix.RTNLGRP_LINK, unix.RTNLGRP_NEIGH, unix.RTNLGRP_NEXTHOP,
		unix.RTNLGRP_IPV4_IFADDR, unix.RTNLGRP_IPV4_ROUTE, unix.RTNLGRP_IPV6_IFADDR, unix.RTNLGRP_IPV6_ROUTE,
		unix.RTNLGRP_IPV4_RULE, unix.RTNLGRP_IPV6_RULE, unix.RTNLGRP_IPV4_NETCONF, unix.RTNLGRP_IPV6_NETCONF,
	} {
		groups |= 1 << (group - 1)
	}
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_ROUTE)
	if err != nil {
		return nil, fmt.Errorf("open a netlink socket: %w", err)
	}
	w := &watcher{file: os.NewFile(uintptr(fd), "rtnetlink"), wake: make(chan struct{}, 1)}
	if err := unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: groups}); err != nil {
		w.close()
		return nil, fmt.Errorf("subscribe to routing changes: %w", err)
	}
	return w, nil
}

func (w *watcher) close() { _ = w.file.Close() }

// run reads notifications until close.
func (w *watcher) run() {
	raw, err := w.file.SyscallConn()
	buf := make([]byte, 64<<10)
	overrun := false
	for err == nil {
		err = raw.Read(func(fd uintptr) bool {
			n, err := unix.Read(int(fd), buf)
			switch {
			case err == nil:
				w.note(func(s *staleness) { s.add(buf[:n], &w.interest) })
			case errors.Is(err, unix.EAGAIN):
				// After ENOBUFS the kernel goes on dropping, in
				// silence, until the queue is empty.
				if overrun {
					overrun = false
					w.note((*staleness).addEverything)
				}
				return false
			default:
				overrun = true
			}
			return true
		})
	}
}

func (w *watcher) note(update func(*staleness)) {
	w.mu.Lock()
	defer w.mu.Unlock()
	update(&w.stale)
	if s := &w.stale; s.routes || s.allNeighbours || len(s.neighbours) > 0 {
		select {
		case w.wake <- struct{}{}:
		default:
		}
	}
}

func (w *watcher) watch(in interest) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.interest = in
}

func (w *watcher) take() (s staleness) {
	w.mu.Lock()
	defer w.mu.Unlock()
	s, w.stale = w.stale, staleness{}
	return s
}

func (s *staleness) addEverything() { s.routes, s.allNeighbours = true, true }

func (s *staleness) add(datagram []byte, in *interest) {
	messages, err := syscall.ParseNetlinkMessage(datagram)
	if err != nil {
		s.addEverything()
	}
	for _, m := range messages {
		switch m.Header.Type {
		case unix.RTM_NEWNEIGH, unix.RTM_DELNEIGH:
			if e, ok := parseNeighbour(m.Data); ok && in.devices[e.hop.Index] {
				s.addNeighbour(e.hop, e.failed() && m.Header.Type == unix.RTM_NEWNEIGH)
			}
		case unix.RTM_NEWROUTE, unix.RTM_DELROUTE:
			table, ok := tableOf(m.Data)
			s.routes = s.routes || ok && in.tables[table]
		case unix.RTM_NEWLINK, unix.RTM_DELLINK:
			if len(m.Data) >= unix.SizeofIfInfomsg {
				// Leaving a bridge is reported as a deletion too, as AF_BRIDGE.
				if h := nl.DeserializeIfInfomsg(m.Data); h.Family == unix.AF_UNSPEC && in.devices[h.Index] {
					s.addLink(h.Index, m.Header.Type == unix.RTM_DELLINK)
				}
			}
			s.routes = true
		default:
			// IPv4 routes vanish unannounced with any link, address or next hop.
			s.routes = true
		}
	}
}

func (s *staleness) addLink(index int32, deleted bool) {
	if s.links == nil {
		s.links = map[int32]bool{}
	}
	s.links[index] = s.links[index] || deleted
}

func (s *staleness) addNeighbour(hop Hop, failed bool) {
	if s.neighbours == nil {
		s.neighbours = map[Hop]bool{}
	}
	if len(s.neighbours) >= maxStaleNeighbours {
		s.allNeighbours = true
		return
	}
	s.neighbours[hop] = s.neighbours[hop] || failed
}
