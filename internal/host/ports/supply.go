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

	// usualEphemeral is where the ports begin that servers are used to avoiding.
	usualEphemeral = 32768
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

	mu        sync.Mutex
	settings  settings
	size      int // of usable
	listed    Set
	steered   Set
	doubtful  []uint16 // steered, although the kernel may pick them
	lendable  []uint16 // the last goes first
	mayBorrow int      // half of the kernel's range
	borrowed  holder
	refusal   error // why the latest loan fell short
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
	return s, s.follow(now)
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
func (s *Supply) follow(now settings) error {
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
	usual, _ := slices.BinarySearch(kernels, usualEphemeral)
	shuffle(kernels[:usual])
	shuffle(kernels[usual:])
	shuffle(spare)
	s.settings, s.lendable, s.mayBorrow = now, kernels, len(kernels)/2
	return s.add(spare)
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
	want := min(loan, plenty-s.size, s.mayBorrow-s.borrowed.len(), len(s.lendable))
	if len(s.List()) > known || want <= 0 || s.refusal != nil {
		return len(s.List()) > known
	}
	var got []uint16
	s.refusal = s.cfg.Namespace.Do(func() error {
		for len(got) < want && len(s.lendable) > 0 {
			port := s.lendable[len(s.lendable)-1]
			if err := s.borrowed.hold(port); err == nil {
				got = append(got, port)
			} else if !errors.Is(err, unix.EADDRINUSE) && !errors.Is(err, unix.EACCES) {
				return err
			}
			s.lendable = s.lendable[:len(s.lendable)-1]
		}
		return nil
	})
	if len(got) > 0 {
		s.refusal = errors.Join(s.refusal, s.add(got))
	}
	return len(s.List()) > known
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
	if s.refusal != nil && s.size > 0 {
		s.refusal = nil
	}
	if err == nil && now != s.settings {
		s.refusal = nil
		err = s.follow(now)
		s.cfg.Log.Info("the kernel's port range has changed", "range", now.ephemeral, "spare_ports", s.size-s.borrowed.len(), "error", err)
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
	if empty {
		s.refusal = nil
	}
	s.mu.Unlock()
	if !empty || s.Borrow(len(s.List())) {
		return nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.refusal != nil {
		return fmt.Errorf("no local port to dial from, and none can be borrowed from net.ipv4.ip_local_port_range: %w", s.refusal)
	}
	return errors.New("no local port to dial from: take some out of net.ipv4.ip_local_reserved_ports")
}

// Close gives all borrowed ports back. Nothing may be steered any more.
func (s *Supply) Close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.borrowed.close()
	s.mayBorrow = 0
}
