package routing

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"sync"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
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

func isIP(family uint8) bool { return family == unix.AF_INET || family == unix.AF_INET6 }
