package ports

import (
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/internal/host/namespace"
)

const (
	// plenty is the size of a supply that borrows no more.
	plenty = 1 << 15

	// loan is how many ports are borrowed at once, which takes a few milliseconds.
	loan = 512

	// maxTries bounds the binds of one loan, on a host whose ports are all in use.
	maxTries = 4 * loan
)

// SupplyConfig holds what a [Supply] needs. All of it is required.
type SupplyConfig struct {
	Namespace *namespace.Handle
	Log       *slog.Logger
	// Steer is given the ports whose segments may belong to the engine.
	Steer func(steered func(port uint16) bool) error
}

// Supply is the local ports for the engine's outgoing connections. They are the
// spare ones, which the kernel never picks, and if those are few, ports borrowed
// from the kernel's range. Its dials skip a port to which a socket is bound
// (__inet_hash_connect in net/ipv4/inet_hashtables.c), and the bind fails for a
// port that it is using.
type Supply struct {
	cfg    SupplyConfig
	list   atomic.Pointer[[]uint16]
	usable Set
	spare  Set

	mu         sync.Mutex
	settings   settings
	size       int // of usable
	listed     Set
	steered    Set
	doubtful   []uint16 // steered, although the kernel may pick them
	pending    []uint16 // newly spare, but a connection of the kernel's may have them
	lendable   []uint16 // the last goes first
	busy       []uint16 // lendable, but in use when last tried
	lastResort []uint16 // for an engine that others have left nothing
	borrowed   holder
	refusal    error // why the latest loan fell short
}

// NewSupply returns a supply of the spare ports.
func NewSupply(cfg SupplyConfig) (*Supply, error) {
	s := &Supply{cfg: cfg, borrowed: newHolder()}
	s.list.Store(new([]uint16))
	now, err := s.readSettings()
	if err == nil {
		_, _, err = now.divide()
	}
	if err != nil {
		cfg.Log.Warn("cannot read the kernel's port range; assuming "+kernelDefaults.ephemeral, "error", err)
		now = kernelDefaults
	}
	return s, s.follow(now, true)
}

func (s *Supply) readSettings() (now settings, err error) {
	err = s.cfg.Namespace.Do(func() error { now, err = readSettings(); return err })
	return now, err
}

// List returns the ports in random order (RFC 6056). A later list starts with an
// earlier one, so it may have ports that are no longer Usable.
func (s *Supply) List() []uint16 { return *s.list.Load() }

// Usable reports whether a new connection may take the port.
func (s *Supply) Usable(port uint16) bool { return s.usable.Has(port) }

// Spare reports whether the port lies outside the kernel's range.
func (s *Supply) Spare(port uint16) bool { return s.spare.Has(port) }

func shuffle(ports []uint16) {
	rand.Shuffle(len(ports), func(i, j int) { ports[i], ports[j] = ports[j], ports[i] })
}

// follow takes up the kernel's settings.
func (s *Supply) follow(now settings, first bool) error {
	spare, kernels, err := now.divide()
	if err != nil {
		return err
	}
	var isSpare Set
	for _, port := range spare {
		isSpare.Add(port)
	}
	for n := range portCount {
		if port := uint16(n); isSpare.Has(port) {
			s.spare.Add(port)
		} else if s.spare.Has(port) {
			s.spare.Remove(port)
			s.doubt(port)
		}
	}
	s.settings, s.busy = now, nil
	s.lendable, s.lastResort = divideLoans(kernels)
	if shuffle(spare); first {
		return s.add(spare)
	}
	s.pending = slices.DeleteFunc(spare, s.usable.Has)
	return nil
}

// divideLoans returns the upper half of the kernel's range, which all engines of
// a host share, so that the kernel keeps the lower and the servers there. Odd ports
// go first, as the kernel dials from even ones while it can. The last resort is the next
// thirty-second below.
func divideLoans(kernels []uint16) (lendable, lastResort []uint16) {
	half := len(kernels) / 2
	lendable, lastResort = kernels[half:], kernels[half-half/16:half:half]
	shuffle(lendable)
	shuffle(lastResort)
	slices.SortStableFunc(lendable, func(a, b uint16) int { return int(a&1) - int(b&1) })
	return lendable, lastResort
}

// admitPending takes up the newly spare ports that no socket has any more.
func (s *Supply) admitPending() error {
	var free []uint16
	_ = s.cfg.Namespace.Do(func() error {
		s.pending = slices.DeleteFunc(s.pending, func(port uint16) bool {
			if !s.steered.Has(port) && !s.borrowed.isFree(port) {
				return false
			}
			free = append(free, port)
			return true
		})
		return nil
	})
	if len(free) == 0 {
		return nil
	}
	return s.add(free)
}

// add has the ports steered before any worker can see them.
func (s *Supply) add(ports []uint16) error {
	for _, port := range ports {
		s.steered.Add(port)
	}
	if err := s.cfg.Steer(s.steered.Has); err != nil {
		return err
	}
	list := s.List()
	for _, port := range ports {
		if !s.usable.Has(port) {
			s.usable.Add(port)
			s.size++
		}
		if !s.listed.Has(port) {
			s.listed.Add(port)
			list = append(list, port) // beyond what any reader has
		}
	}
	s.list.Store(&list)
	return nil
}

// doubt keeps new connections off a port that nothing keeps from the kernel.
func (s *Supply) doubt(port uint16) {
	if !s.borrowed.has(port) && s.usable.Has(port) {
		s.usable.Remove(port)
		s.size--
		s.doubtful = append(s.doubtful, port)
	}
}

// Borrow reports whether the List has become longer than known, after trying to
// make it so. It returns at once if the last try was refused since Review.
func (s *Supply) Borrow(known int) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	want := min(loan, plenty-s.size)
	if len(s.List()) > known || want <= 0 || s.refusal != nil {
		return len(s.List()) > known
	}
	var got []uint16
	s.refusal = s.cfg.Namespace.Do(func() (err error) {
		if got, err = s.take(&s.lendable, want); len(got) == 0 && err == nil && s.borrowed.len() == 0 {
			got, err = s.take(&s.lastResort, want)
		}
		return err
	})
	if len(got) > 0 {
		s.refusal = errors.Join(s.refusal, s.add(got))
	} else if s.refusal == nil {
		s.refusal = errAllTaken
	}
	return len(s.List()) > known
}

var errAllTaken = fmt.Errorf("those in the upper half are in use or in net.ipv4.ip_local_reserved_ports: %w", unix.EADDRINUSE)

// take holds ports from the end of a list. It must run inside the namespace.
func (s *Supply) take(from *[]uint16, want int) (got []uint16, err error) {
	for tries := 0; len(got) < want && len(*from) > 0 && tries < maxTries; tries++ {
		port := (*from)[len(*from)-1]
		switch err := s.borrowed.hold(port); {
		case err == nil:
			got = append(got, port)
		case errors.Is(err, unix.EADDRINUSE):
			s.busy = append(s.busy, port)
		case !errors.Is(err, unix.EACCES):
			return got, err
		}
		*from = (*from)[:len(*from)-1]
	}
	return got, nil
}

// Yield gives a borrowed port back, for a listener to take.
func (s *Supply) Yield(port uint16) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, port := range s.borrowed.release(port) {
		if !s.spare.Has(port) {
			s.doubt(port)
		}
	}
}

// Review follows changes of the kernel's settings. A port that is no longer spare
// is borrowed if a connection has it, and is otherwise left to the kernel. Only
// then is inUse called, to list the connections' local ports.
func (s *Supply) Review(inUse func() *Set) {
	now, err := s.readSettings()
	s.mu.Lock()
	if err == nil && now != s.settings {
		err = s.follow(now, false)
		s.cfg.Log.Info("the kernel's port range has changed", "range", now.ephemeral, "error", err)
	}
	if len(s.busy) > 0 {
		s.lendable, s.busy = append(s.busy, s.lendable...), nil
	}
	if s.refusal = nil; len(s.pending) > 0 {
		s.refusal = s.admitPending()
	}
	doubtful := s.doubtful
	s.doubtful = nil
	s.mu.Unlock()
	if len(doubtful) > 0 {
		s.settle(doubtful, inUse()) // unlocked, as the workers may be borrowing
	}
}

func (s *Supply) settle(doubtful []uint16, inUse *Set) {
	s.mu.Lock()
	defer s.mu.Unlock()
	var kept []uint16
	_ = s.cfg.Namespace.Do(func() error {
		for _, port := range doubtful {
			switch {
			case s.usable.Has(port):
			case !inUse.Has(port):
				s.steered.Remove(port)
				s.listed.Remove(port)
			case s.borrowed.hold(port) == nil:
				kept = append(kept, port)
			default:
				s.doubtful = append(s.doubtful, port)
			}
		}
		return nil
	})
	if err := s.add(kept); err != nil {
		s.cfg.Log.Error("ports of the kernel's are still steered", "error", err)
	}
}

// Problem says why there is no port at all, and is otherwise nil. If the supply
// is empty, it tries to borrow.
func (s *Supply) Problem() error {
	s.mu.Lock()
	empty := s.size == 0
	s.mu.Unlock()
	if !empty || s.Borrow(len(s.List())) {
		return nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return fmt.Errorf("no local port to dial from, and none can be borrowed from net.ipv4.ip_local_port_range: %w", s.refusal)
}

// Close gives all borrowed ports back. Nothing may be steered any more.
func (s *Supply) Close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.borrowed.close()
	s.lendable, s.lastResort, s.busy = nil, nil, nil
}
