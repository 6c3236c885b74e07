package routing

import (
	"encoding/binary"
	"errors"
	"fmt"
	"iter"
	"net/netip"
	"os"
	"slices"
	"sync"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/seg"
)

// kernel makes rtnetlink requests. Replies are decoded here because package
// netlink's types leave out fields that decide a route: the source prefix, the
// router preference and the interface's IPv6 MTU.
type kernel struct {
	mu     sync.Mutex
	socket *nl.SocketHandle // nil once closed
}

var native = binary.NativeEndian

func dialKernel() (*kernel, error) {
	socket, err := nl.Subscribe(unix.NETLINK_ROUTE)
	if err != nil {
		return nil, fmt.Errorf("open a netlink socket; allow AF_NETLINK: %w", err)
	}
	return &kernel{socket: &nl.SocketHandle{Socket: socket}}, nil
}

func (k *kernel) close() {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.socket.Close()
	k.socket = nil
}

// call sends one request and passes each reply to f.
func (k *kernel) call(kind, flags int, body []byte, f func([]byte)) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.socket == nil {
		return os.ErrClosed
	}
	req := nl.NewNetlinkRequest(kind, flags)
	req.Sockets = map[int]*nl.SocketHandle{unix.NETLINK_ROUTE: k.socket}
	req.AddRawData(body)
	return req.ExecuteIter(unix.NETLINK_ROUTE, 0, func(reply []byte) bool {
		f(reply)
		return true
	})
}

// dump lists a table, starting again if it changes meanwhile.
func dump[T any](k *kernel, kind, headerLen int, parse func([]byte) (T, bool)) (list []T, err error) {
	const attempts = 8
	for range attempts {
		list = list[:0]
		err = k.call(kind, unix.NLM_F_DUMP, make([]byte, headerLen), func(reply []byte) {
			if item, ok := parse(reply); ok {
				list = append(list, item)
			}
		})
		if !errors.Is(err, nl.ErrDumpInterrupted) {
			break
		}
	}
	return list, err
}

// attribute is the value of a netlink attribute. One that is missing or too
// short reads as zero.
type attribute []byte

// all yields the attributes nested in a.
func (a attribute) all() iter.Seq2[uint16, attribute] {
	return func(yield func(uint16, attribute) bool) {
		for record := range records(a, unix.SizeofRtAttr) {
			if !yield(native.Uint16(record[2:])&nl.NLA_TYPE_MASK, record[unix.SizeofRtAttr:]) {
				return
			}
		}
	}
}

// records splits b into aligned records that begin with a 16-bit length.
func records(b []byte, headerLen int) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		for rest := b; len(rest) >= headerLen; {
			n := int(native.Uint16(rest))
			if n < headerLen || n > len(rest) || !yield(rest[:n]) {
				return
			}
			rest = rest[min(align(n), len(rest)):]
		}
	}
}

func align(n int) int { return (n + 3) &^ 3 }

func (a attribute) get(kind uint16) attribute {
	for k, value := range a.all() {
		if k == kind {
			return value
		}
	}
	return nil
}

// word returns the i-th 32-bit number in a.
func (a attribute) word(i int) uint32 {
	if len(a) < 4*i+4 {
		return 0
	}
	return native.Uint32(a[4*i:])
}

// half returns the i-th 16-bit number in a.
func (a attribute) half(i int) uint16 {
	if len(a) < 2*i+2 {
		return 0
	}
	return native.Uint16(a[2*i:])
}

// isSet reports whether a is present and not zero.
func (a attribute) isSet() bool { return slices.ContainsFunc(a, func(b byte) bool { return b != 0 }) }

// prefix returns an invalid prefix for one that covers everything.
func (a attribute) prefix(bits uint8) netip.Prefix {
	if bits == 0 {
		return netip.Prefix{}
	}
	return netip.PrefixFrom(a.ip(), int(bits)).Masked()
}

func (a attribute) text() string { return unix.ByteSliceToString(a) }

func (a attribute) ip() netip.Addr {
	ip, _ := netip.AddrFromSlice(a)
	return ip
}

func (a attribute) mac() (mac seg.MAC) {
	copy(mac[:], a)
	return mac
}

func isIP(family uint8) bool { return family == unix.AF_INET || family == unix.AF_INET6 }
