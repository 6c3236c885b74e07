package tcb

import (
	"cmp"
	"errors"
	"math"
	"slices"
	"time"
)

// Congestion selects a congestion control algorithm.
type Congestion uint8

// The algorithms.
const (
	CUBIC Congestion = iota // RFC 9438
	Reno                    // RFC 5681
	BBR                     // version 3, draft-ietf-ccwg-bbr
)

var congestionNames = [...]string{CUBIC: "cubic", Reno: "reno", BBR: "bbr"}

// String returns the name by which Linux knows the algorithm.
func (a Congestion) String() string {
	if int(a) >= len(congestionNames) {
		return "unknown"
	}
	return congestionNames[a]
}

// Set chooses the algorithm by its name: "cubic", "bbr" or "reno". With String it
// makes a flag.Value.
func (a *Congestion) Set(name string) error {
	i := slices.Index(congestionNames[:], name)
	if i < 0 {
		return errors.New("choose one of cubic, bbr, reno")
	}
	*a = Congestion(i)
	return nil
}

// Options are the settings of one connection. The zero value works.
type Options struct {
	// Nagle holds back short segments while data is unacknowledged.
	Nagle bool

	// UserTimeout is how long data or a SYN may go unacknowledged before the
	// connection is given up: R2 of RFC 9293 §3.8.3. Zero means five minutes,
	// and no limit while the peer answers zero-window probes. Negative means
	// never.
	UserTimeout time.Duration

	KeepAlive KeepAlive

	TTL  uint8 // zero means 64
	DSCP uint8 // 0 to 63

	Congestion Congestion

	// RequestECN asks for ECN in an active open. A peer's request is always
	// accepted.
	RequestECN bool

	// NoSoftErrors turns off their reports (SHLD-20). Status still has the latest.
	NoSoftErrors bool
}

// KeepAlive configures probes of an idle connection (RFC 9293 §3.8.4).
type KeepAlive struct {
	Enable   bool
	Idle     time.Duration // before the first probe; zero means two hours
	Interval time.Duration // between probes; zero means 75 seconds
	Count    int           // unanswered probes that end the connection; zero means 9, the least is 2
}

const (
	maxDSCP = 63

	defaultTTL         = 64
	defaultUserTimeout = 5 * time.Minute // RFC 9293 §3.9.1.1; MUST-23, SHLD-11
	defaultKeepIdle    = 2 * time.Hour   // MUST-28
	defaultKeepEvery   = 75 * time.Second
	defaultKeepCount   = 9

	forever millis = math.MaxUint32
)

// settings is Options packed for a TCB.
type settings struct {
	userTimeout              millis // zero for the default
	keepIdle, keepEvery      millis
	keepCount                uint8
	ttl, dscp                uint8
	congestion               Congestion
	nagle, keepAlive         bool
	requestECN, noSoftErrors bool
}

func (o *Options) pack() (settings, error) {
	if o.DSCP > maxDSCP || int(o.Congestion) >= len(algorithms) {
		return settings{}, ErrInvalidOption
	}
	k := &o.KeepAlive
	set := settings{
		userTimeout:  toMillis(o.UserTimeout),
		keepIdle:     toMillis(cmp.Or(max(k.Idle, 0), defaultKeepIdle)),
		keepEvery:    toMillis(cmp.Or(max(k.Interval, 0), defaultKeepEvery)),
		keepCount:    uint8(min(max(cmp.Or(max(k.Count, 0), defaultKeepCount), 2), math.MaxUint8)), // MUST-29
		ttl:          cmp.Or(o.TTL, defaultTTL),
		dscp:         o.DSCP,
		congestion:   o.Congestion,
		nagle:        o.Nagle,
		keepAlive:    k.Enable,
		requestECN:   o.RequestECN,
		noSoftErrors: o.NoSoftErrors,
	}
	if o.UserTimeout < 0 {
		set.userTimeout = forever
	}
	return set, nil
}

func (set *settings) unpack() Options {
	o := Options{
		Nagle:        set.nagle,
		UserTimeout:  set.userTimeout.duration(),
		KeepAlive:    KeepAlive{set.keepAlive, set.keepIdle.duration(), set.keepEvery.duration(), int(set.keepCount)},
		TTL:          set.ttl,
		DSCP:         set.dscp,
		Congestion:   set.congestion,
		RequestECN:   set.requestECN,
		NoSoftErrors: set.noSoftErrors,
	}
	if set.userTimeout == forever {
		o.UserTimeout = -1
	}
	return o
}

// Options returns the connection's settings.
func (s *Stack) Options(h Handle) (Options, error) {
	c := s.lookup(h)
	if c == nil {
		return Options{}, ErrNoConnection
	}
	return c.unpack(), nil
}

// SetOptions changes the connection's settings.
func (s *Stack) SetOptions(h Handle, o Options) error {
	c := s.lookup(h)
	if c == nil {
		return ErrNoConnection
	}
	set, err := o.pack()
	if err != nil {
		return err
	}
	s.changeAlgorithm(c, set.congestion)
	c.settings = set
	s.schedule(c) // data may have been waiting for Nagle, and timers may now be due sooner
	return nil
}
