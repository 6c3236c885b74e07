package tcb

import (
	"net/netip"
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/seg"
)

// The services of every site.
const (
	sourcePort = 80 // sends without end
	sinkPort   = 81
	relayPort  = 82 // passes on what the backend's source sends
)

const plenty = 1 << 50

var zeros [maxBacklog]byte

// town is a server and the sites around it, in virtual time. Unlike the simulator
// it holds thousands of connections cheaply, and counts data without looking at it.
type town struct {
	t               *testing.T
	now             Time
	sites           []*site
	server, backend *site
	frame           [1600]byte
}

// site is a stack, its applications, and its path to and from the server.
type site struct {
	*Stack
	town      *town
	addr      netip.Addr
	users     map[Handle]*user
	accepted  *user // the latest
	up, down  wire
	nextPort  uint16
	lastError error
}

// wire is one direction of a path.
type wire struct {
	delay     time.Duration
	perOctet  time.Duration
	loseEvery int // of the segments with data

	carried   int
	busyUntil Time
	underWay  fifo[parcel]
}

type parcel struct {
	at Time
	seg.Segment
}

// user is the application at one end of a connection.
type user struct {
	h                          Handle
	toSend, appetite, received int
	snack                      int   // is added to appetite every five seconds
	partner                    *user // of a relay
}

func newTown(t *testing.T, limits Limits) *town {
	w := &town{t: t}
	w.server = w.newSite(limits, wire{})
	w.backend = w.addSite(wire{delay: 100 * time.Microsecond})
	return w
}

func (w *town) addSite(path wire) *site { return w.newSite(Limits{Memory: 64 << 30}, path) }

func (w *town) newSite(limits Limits, path wire) *site {
	s := &site{town: w, addr: netip.AddrFrom4([4]byte{198, 18, 0, byte(len(w.sites))}), users: map[Handle]*user{}, up: path, down: path, nextPort: 1000}
	s.Stack = New(w.now, s, s, Config{Limits: limits, Secret: [16]byte{1}})
	for _, port := range []uint16{sourcePort, sinkPort, relayPort} {
		w.must(s.Listen(Passive{Local: netip.AddrPortFrom(s.addr, port), Tag: Tag(port)}))
	}
	w.sites = append(w.sites, s)
	return s
}

func (w *town) must(err error) {
	if err != nil {
		w.t.Helper()
		w.t.Fatal(err)
	}
}

func (s *site) Route(seg.Addr) Path { return Path{MAC: routerMAC} }
func (s *site) Suspect(seg.Addr)    {}

func (s *site) dial(to *site, port uint16, u user) *user {
	s.nextPort++
	var err error
	u.h, err = s.Connect(Active{Local: netip.AddrPortFrom(s.addr, s.nextPort), Remote: netip.AddrPortFrom(to.addr, port)})
	s.town.must(err)
	s.users[u.h] = &u
	return &u
}

func (s *site) Deliver(h Handle, _ Tag, data []byte) int {
	u := s.users[h]
	n := min(len(data), u.appetite)
	if u.partner != nil {
		n, _ = s.Send(u.partner.h, data) // a failure is noted at the last event
	}
	u.appetite -= n
	u.received += n
	return n
}

func (s *site) Notify(h Handle, tag Tag, event Event, err error) {
	u := s.users[h]
	if u == nil {
		u = &user{h: h, appetite: plenty}
		s.users[h], s.accepted = u, u
		switch tag {
		case sourcePort:
			u.toSend = plenty
		case relayPort:
			u.partner = s.dial(s.town.backend, sourcePort, user{partner: u})
		}
	}
	switch {
	case event == EventClosed:
		s.lastError = err
	case event == EventWritable && u.partner != nil:
		_ = s.Receive(u.partner.h)
	case u.snack > 0:
		u.appetite += u.snack
		_ = s.Receive(h)
		_ = s.SetTimer(h, s.now.Add(5*time.Second))
	}
	for u.toSend > 0 {
		want := min(u.toSend, len(zeros))
		n, _ := s.Send(h, zeros[:want])
		if u.toSend -= n; n < want {
			break
		}
	}
}

func (l *wire) carry(now Time, out *seg.Segment) {
	if len(out.Payload) > 0 && l.loseEvery > 0 {
		if l.carried++; l.carried%l.loseEvery == 0 {
			return
		}
	}
	l.busyUntil = max(l.busyUntil, now).Add(time.Duration(len(out.Payload)) * l.perOctet)
	p := l.underWay.push()
	p.at, p.Segment = l.busyUntil.Add(l.delay), *out
	p.Payload = zeros[:len(out.Payload)]
}

// deliver hands over what has arrived, and returns when more will.
func (l *wire) deliver(now Time, to *site) Time {
	for l.underWay.len() > 0 {
		if at := l.underWay.front().at; at > now {
			return at
		}
		to.Input(now, &l.underWay.pop().Segment)
	}
	return Never
}

func (w *town) pass(d time.Duration) {
	for end := w.now.Add(d); w.now < end; {
		for _, s := range w.sites {
			s.up.deliver(w.now, w.server)
			s.down.deliver(w.now, s)
		}
		next := end
		for _, s := range w.sites {
			s.Advance(w.now)
			for out := s.Output(w.frame[:]); out != nil; out = s.Output(w.frame[:]) {
				if s == w.server {
					w.sites[out.Dst[15]].down.carry(w.now, out)
				} else {
					s.up.carry(w.now, out)
				}
			}
			next = min(next, s.Deadline())
		}
		for _, s := range w.sites {
			next = min(next, s.up.deliver(w.now, w.server), s.down.deliver(w.now, s))
		}
		w.now = next
	}
}

// wantNobodyLost ends a test.
func (w *town) wantNobodyLost() {
	w.t.Helper()
	for _, s := range w.sites {
		if st := s.Stats(); s.lastError != nil || st.ResetsSent > 0 {
			w.t.Errorf("%v sent %d resets and evicted %d connections; the last error is %v", s.addr, st.ResetsSent, st.Evicted, s.lastError)
		}
	}
	w.must(w.server.CheckInvariants())
}
