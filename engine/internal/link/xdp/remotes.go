package xdp

import (
	"errors"
	"slices"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/bpf"
	"github.com/xdptcp/xdptcp/engine/internal/link"
	"github.com/xdptcp/xdptcp/internal/host/nic"
	"github.com/xdptcp/xdptcp/seg"
)

// remotes is the destinations whose replies are steered. It has a lock of its own,
// as workers take it.
type remotes struct {
	mu      sync.Mutex
	steered map[link.Remote]*remote
	rss     [maxInterfaces]*nic.RSS // nil unless it can choose a port for every worker
}

type remote struct {
	users    int
	expected seg.Link
	division link.Division // the same for all of them, whatever changes meanwhile
}

// SteerRemote implements [link.Layer]. It divides the local ports so that replies
// arrive on the dialling worker's own queues, where it can.
func (l *Layer) SteerRemote(r link.Remote, expected seg.Link) (link.Division, error) {
	rs := &l.remotes
	rs.mu.Lock()
	defer rs.mu.Unlock()
	if rs.steered[r] == nil {
		if err := l.eachProgram(func(p *bpf.Program) error { return p.AddRemote(r.Local.IP(), r.AddrPort()) }); err != nil {
			return nil, err
		}
		division := link.InTurn(len(l.cpus))
		if rss := rs.rss[expected]; rss != nil {
			division = func(localPort uint16) int {
				flow := r.Flow(localPort)
				return rss.Queue(&flow) % len(l.cpus)
			}
		}
		rs.steered[r] = &remote{expected: expected, division: division}
	}
	rs.steered[r].users++
	return rs.steered[r].division, nil
}

// UnsteerRemote implements [link.Layer].
func (l *Layer) UnsteerRemote(r link.Remote) {
	rs := &l.remotes
	rs.mu.Lock()
	defer rs.mu.Unlock()
	if rs.steered[r].users--; rs.steered[r].users > 0 {
		return
	}
	delete(rs.steered, r)
	if err := l.eachProgram(func(p *bpf.Program) error { return p.RemoveRemote(r.Local.IP(), r.AddrPort()) }); err != nil {
		l.log.Error("a remote is still steered", "error", err)
	}
}

// any reports whether there are remotes, and whether one of them passes the test.
func (rs *remotes) any(test func(*link.Remote) bool) (some, passes bool) {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	for r := range rs.steered {
		if test(&r) {
			return true, true
		}
	}
	return len(rs.steered) > 0, false
}

func (l *Layer) steerDialPorts(steered func(port uint16) bool) error {
	return l.eachProgram(func(p *bpf.Program) error { return p.SetDialPorts(steered) })
}

// readRSS goes by the one member that is active. With several, the switch chooses.
func (d *device) readRSS() {
	var rss *nic.RSS
	if active := slices.DeleteFunc(slices.Clone(d.members), func(m *member) bool { return m.Standby }); len(active) == 1 {
		var err error
		if rss, err = d.layer.inventory.RSS(&active[0].Device); err != nil && !errors.Is(err, unix.EOPNOTSUPP) {
			d.layer.log.Debug("cannot predict receive queues", "interface", d.Name, "error", err)
		}
	}
	d.layer.AssumeRSS(d.link, rss)
}

// AssumeRSS says how a link spreads flows over its queues. A table that would
// leave some worker without ports is not used.
func (l *Layer) AssumeRSS(on seg.Link, rss *nic.RSS) {
	workers := len(l.cpus)
	for w := 0; w < workers && rss != nil; w++ {
		if workers == 1 || !slices.ContainsFunc(rss.Table, func(queue uint32) bool { return int(queue)%workers == w }) {
			rss = nil
		}
	}
	l.remotes.mu.Lock()
	defer l.remotes.mu.Unlock()
	l.remotes.rss[on] = rss
}
