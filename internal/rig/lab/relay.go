package lab

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"os"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// The relay works in turns, which are at least and at most this far apart while
	// frames are under way. The kernel's timestamps tell when each one came.
	shortestTurn = 250 * time.Microsecond
	longestTurn  = 2 * time.Millisecond

	idleTurn = 50 * time.Millisecond
)

// Relayed is a client and a server with the addresses of a [Pair], whose frames a
// relay carries in real time over a [WAN]. Both ends segment and checksum before
// sending, as onto a wire.
type Relayed struct {
	Server, Client *Host

	middle  *Namespace
	sockets []unix.PollFd // by the way in which they send
	closing atomic.Bool
	running sync.WaitGroup

	mu  sync.Mutex
	wan wan
}

// NewRelayed returns a network that is ready for traffic, and delays nothing yet.
func NewRelayed() (*Relayed, error) {
	namespaces, err := newNamespaces(3)
	if err != nil {
		return nil, err
	}
	r := &Relayed{Server: newHost(namespaces[0], "server0", 0, 1), Client: newHost(namespaces[1], "client0", 0, 2), middle: namespaces[2]}
	if err := cmp.Or(r.plugIn(r.Client, 1), r.plugIn(r.Server, 2)); err != nil {
		r.Close()
		return nil, err
	}
	r.SetWAN(WAN{})
	r.running.Go(r.run)
	return r, nil
}

// plugIn gives the relay's end of the link addresses that nobody asks for.
func (r *Relayed) plugIn(end *Host, number byte) error {
	port := newHost(r.middle, fmt.Sprint("relay", number), number, 254)
	if err := connect(end, port, Options{}); err != nil {
		return err
	}
	return cmp.Or(
		end.Do(func() error {
			return cmp.Or(end.disableOffload(unix.ETHTOOL_STSO, "TSO"), end.disableOffload(unix.ETHTOOL_STXCSUM, "checksum offload"))
		}),
		port.Do(func() error { return r.openSocket(port.Index) }))
}

func (r *Relayed) openSocket(index int) error {
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return os.NewSyscallError("socket", err)
	}
	r.sockets = append(r.sockets, unix.PollFd{Fd: int32(fd), Events: unix.POLLIN})
	all := binary.NativeEndian.Uint16([]byte{0, unix.ETH_P_ALL})
	return os.NewSyscallError("set up a packet socket", cmp.Or(
		unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_TIMESTAMPNS_NEW, 1),
		unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 8<<20),
		unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1),
		unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: all, Ifindex: index})))
}

// Close stops the relay and closes the namespaces.
func (r *Relayed) Close() {
	if r.closing.Swap(true) {
		return
	}
	r.running.Wait()
	for _, s := range r.sockets {
		unix.Close(int(s.Fd))
	}
	r.Client.Close()
	r.Server.Close()
	r.middle.Close()
}

// SetWAN changes the path for the frames that come from now on.
func (r *Relayed) SetWAN(to WAN) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.wan.reset(to, time.Now())
}

// Stats returns the counts since SetWAN.
func (r *Relayed) Stats() WANStats {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, s := range r.sockets {
		if counts, err := unix.GetsockoptTpacketStats(int(s.Fd), unix.SOL_PACKET, unix.PACKET_STATISTICS); err == nil {
			r.wan.Missed += int(counts.Drops)
		}
	}
	return r.wan.WANStats
}

// run never unlocks its thread, which therefore ends with it.
func (r *Relayed) run() {
	runtime.LockOSThread()
	_ = unix.Setpriority(unix.PRIO_PROCESS, unix.Gettid(), -15) // without it, Late is only larger
	polled, buffer := slices.Clone(r.sockets), make([]byte, 2048)
	for !r.closing.Load() {
		pause, watched := idleTurn, polled
		if due, found := r.turn(buffer); found {
			pause, watched = min(max(time.Until(due), shortestTurn), longestTurn), nil
		}
		timeout := unix.NsecToTimespec(int64(pause))
		_, _ = unix.Ppoll(watched, &timeout, nil) // EINTR only ends the pause early
	}
}

// turn returns when the next frame is due, if there is one.
func (r *Relayed) turn(buffer []byte) (time.Time, bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for way, out := range r.sockets {
		for frame, at := r.read(1-way, buffer); frame != nil; frame, at = r.read(1-way, buffer) {
			r.wan.carry(way, slices.Clone(frame), at)
		}
		for frame := r.wan.take(way, time.Now()); frame != nil; frame = r.wan.take(way, time.Now()) {
			if _, err := unix.Write(int(out.Fd), frame); err != nil {
				r.wan.Missed++
			}
		}
	}
	return r.wan.next()
}

// read returns a frame and the time of its arrival, or nil.
func (r *Relayed) read(socket int, buffer []byte) ([]byte, time.Time) {
	var control [64]byte
	n, _, _, _, err := unix.Recvmsg(int(r.sockets[socket].Fd), buffer, control[:], 0)
	if err != nil {
		return nil, time.Time{}
	}
	stamp := control[unix.CmsgLen(0):]
	return buffer[:n], time.Unix(int64(binary.NativeEndian.Uint64(stamp)), int64(binary.NativeEndian.Uint64(stamp[8:])))
}
