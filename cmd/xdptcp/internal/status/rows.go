package status

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/xdptcp/xdptcp/proxy"
)

// tone is how much attention a state deserves, from the most to the least.
type tone int

const (
	bad  tone = iota
	held      // by an operator or a reload
	good
	idle
)

// String returns the page's class.
func (t tone) String() string {
	return [...]string{bad: "bad", held: "held", good: "good", idle: "idle"}[t]
}

// state is one word that sums up a backend or a pool.
type state struct {
	Word string
	Tone tone
}

// traffic and the rows that follow hold only text that is safe to print.
type traffic struct{ Open, Limit, Total, In, Out, Errors, Causes string }

func trafficOf(open, limit int, connections, in, out uint64, errors map[string]uint64) traffic {
	t := traffic{Open: count(uint64(open)), Total: total(connections), In: size(in), Out: size(out)}
	t.Errors, t.Causes = errorsOf(errors)
	if limit > 0 {
		t.Limit = count(uint64(limit))
	}
	return t
}

func (t *traffic) open() string { return strings.TrimSuffix(t.Open+"/"+t.Limit, "/") }

type frontendRow struct {
	Name, Listen, Pools string
	traffic
}

func frontendRowOf(f *proxy.FrontendStatus) frontendRow {
	row := frontendRow{
		Name: plain(f.Name), Listen: plain(few(f.Listen)), Pools: plain(few(f.Pools)),
		traffic: trafficOf(f.Open, f.MaxConnections, f.Connections, f.BytesFromClient, f.BytesFromBackend, f.Errors),
	}
	if f.Removed {
		row.Listen = "removed"
	}
	return row
}

type poolRow struct {
	Name, Balance, Serving, Queue, Note string
	State                               state
}

func poolRowOf(p *proxy.PoolStatus) poolRow {
	row := poolRow{Name: plain(p.Name), Balance: plain(p.Balance), State: poolState(p)}
	listed := 0
	for i := range p.Backends {
		if !p.Backends[i].Removed {
			listed++
		}
	}
	row.Serving = fmt.Sprint(count(uint64(p.Serving)), " of ", count(uint64(listed)))
	if p.QueueLength > 0 || p.Queued > 0 {
		row.Queue = count(uint64(p.Queued)) + "/" + count(uint64(p.QueueLength))
	}
	if len(p.Unresolved) > 0 {
		row.Note = plain("no address for " + few(p.Unresolved))
	}
	return row
}

func poolState(p *proxy.PoolStatus) state {
	switch {
	case p.Removed:
		return state{"removed", idle}
	case p.Serving == 0:
		return state{"down", bad}
	}
	s := state{"up", good}
	if len(p.Unresolved) > 0 {
		s = state{"degraded", held}
	}
	for i := range p.Backends {
		if b := &p.Backends[i]; b.Backup && b.Serving {
			return state{"on backup", held}
		} else if backendState(b).Tone == bad {
			s = state{"degraded", held}
		}
	}
	return s
}

type backendRow struct {
	Name, Address string // the second is empty if it is the name
	State         state
	Besides       []string // what the state leaves unsaid
	Commanded     bool     // the state does not come from the file
	For, Weight   string
	FileWeight    string // if it is another
	Check         checkRow
	traffic
}

type checkRow struct{ Result, When, Detail string }

func backendRowOf(b *proxy.BackendStatus, now time.Time) backendRow {
	row := backendRow{
		Name: plain(cmp.Or(b.Name, b.Address)), State: backendState(b),
		Commanded: b.Overridden && (b.Mode != "enabled" || b.Weight == b.ConfiguredWeight),
		Weight:    strconv.Itoa(b.Weight), Check: checkRowOf(b, now),
		traffic: trafficOf(b.Open, b.MaxConnections, b.Connections, b.BytesFromClient, b.BytesFromBackend, b.Errors),
	}
	if row.Name != b.Address {
		row.Address = plain(b.Address)
	}
	if b.Host != "" {
		row.Address = plain(strings.TrimSpace(row.Address + " " + b.Host))
	}
	if b.Backup {
		row.Besides = append(row.Besides, "backup")
	}
	if b.Mode == "draining" && row.State.Tone == bad {
		row.Besides = append(row.Besides, b.Mode)
	}
	if b.Weight != b.ConfiguredWeight {
		row.FileWeight = strconv.Itoa(b.ConfiguredWeight)
	}
	if !b.Changed.IsZero() {
		row.For = age(now.Sub(b.Changed))
	}
	return row
}

func backendState(b *proxy.BackendStatus) state {
	switch {
	case b.Removed:
		return state{"removed", held}
	case b.Mode == "disabled":
		return state{"disabled", held}
	case b.Health != "up" && b.Health != "unchecked":
		return state{plain(b.Health), bad}
	case b.Mode == "draining" && b.Open == 0:
		return state{"drained", held}
	case b.Mode != "enabled":
		return state{plain(b.Mode), held}
	case !b.Serving:
		return state{"standby", idle}
	}
	return state{b.Health, good}
}

func checkRowOf(b *proxy.BackendStatus, now time.Time) checkRow {
	c := b.LastCheck
	switch {
	case b.Reason != "":
		return checkRow{Result: "cannot dial", Detail: plain(b.Reason)}
	case c == nil:
		return checkRow{Result: "none"}
	}
	row := checkRow{Result: "failed", When: fmt.Sprintf("in %s, %s ago", latency(c.Seconds), age(now.Sub(c.Time))), Detail: plain(c.Detail)}
	if c.Passed {
		row.Result = "passed"
	}
	return row
}

// Describe returns a line about a backend that a command has changed.
func Describe(pool string, b *proxy.BackendStatus) string {
	row := backendRowOf(b, time.Time{})
	return fmt.Sprintf("%s/%s: %s, weight %s, %s", plain(pool), row.Name, row.state(), row.weight(), plural(b.Open, "open connection"))
}

func (b *backendRow) weight() string {
	if b.FileWeight == "" {
		return b.Weight
	}
	return fmt.Sprintf("%s (file: %s)", b.Weight, b.FileWeight)
}

func (b *backendRow) state() string {
	if len(b.Besides) == 0 {
		return b.State.Word
	}
	return fmt.Sprintf("%s (%s)", b.State.Word, strings.Join(b.Besides, ", "))
}
