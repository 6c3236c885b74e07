package guesttest

import (
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"
)

// metrics is one reading of /metrics.
type metrics struct {
	t    *testing.T
	page string
}

func (p *process) metrics() metrics {
	p.t.Helper()
	status, page := p.get("/metrics")
	if status != http.StatusOK {
		p.t.Fatalf("/metrics: status %d: %s", status, page)
	}
	return metrics{p.t, page}
}

// sum adds the series of xdptcp_<name> that have all the labels, given as
// in layer=parser. There must be such a series.
func (m metrics) sum(name string, labels ...string) (sum float64) {
	m.t.Helper()
	found, others := false, ""
	for line := range strings.Lines(m.page) {
		if !strings.HasPrefix(line, "xdptcp_"+name) {
			continue
		}
		fields := strings.FieldsFunc(line, func(r rune) bool { return strings.ContainsRune("{,}", r) })
		if first, _, _ := strings.Cut(fields[0], " "); first != "xdptcp_"+name {
			continue
		}
		if slices.ContainsFunc(labels, func(label string) bool {
			key, value, _ := strings.Cut(label, "=")
			return !slices.Contains(fields, key+"="+strconv.Quote(value))
		}) {
			others += line
			continue
		}
		value, err := strconv.ParseFloat(strings.TrimSpace(line[strings.LastIndexByte(line, ' '):]), 64)
		must(m.t, err)
		sum, found = sum+value, true
	}
	if !found {
		m.t.Fatalf("there is no metric %s with %q among:\n%s", name, labels, others)
	}
	return sum
}

func (m metrics) want(want float64, name string, labels ...string) {
	m.t.Helper()
	if got := m.sum(name, labels...); got != want {
		m.t.Errorf("%s%q is %v, want %v", name, labels, got, want)
	}
}

// mode is how frames get to the engine.
type mode struct {
	xdp      string
	zeroCopy bool
}

var (
	zeroCopy = mode{"native", true}
	copying  = mode{"native", false}
	generic  = mode{"generic", false}
)

// bestMode is what default settings must give.
func bestMode(t *testing.T, m model) mode {
	if oldKernel(t) || m == virtioPlain {
		return copying
	}
	return zeroCopy
}

// wantSound checks the mode, that the node is ready and never raised an alarm, and
// that no frame went missing or arrived damaged.
func (p *process) wantSound(want mode) metrics {
	p.t.Helper()
	p.awaitReadiness(http.StatusOK)
	m := p.metrics()
	m.want(1, "info", "xdp_mode="+want.xdp, fmt.Sprint("zero_copy=", want.zeroCopy))
	m.want(0, "drops_total", "reason=not_received")
	m.want(0, "drops_total", "layer=parser")
	m.want(0, "tx_stalls_total")
	if strings.Contains(p.log.String(), "level=ERROR") {
		p.t.Error("an error was logged")
	}
	return m
}

// awaitIdle waits for half a second in which no worker calls on the driver.
func (p *process) awaitIdle() {
	p.t.Helper()
	last := -1.0
	p.await("the workers leave the driver alone", func() bool {
		time.Sleep(time.Second / 2)
		m, before := p.metrics(), last
		last = m.sum("tx_kicks_total") + m.sum("rx_wakeups_total")
		return last == before
	})
}
