package metrics

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/xdptcp/xdptcp/engine/internal/link"
	"github.com/xdptcp/xdptcp/tcb"
)

// Source is what an engine's metrics are read from.
type Source struct {
	Layer   link.Layer
	Workers func() []Worker
	Ready   func() error
}

// collector has the metrics of one interface. Every label value comes from a fixed
// set, but for the interface's name and driver.
type collector struct {
	Source
	on    int // the seg.Link
	descs map[string]*prometheus.Desc
}

// Register registers the metrics of all interfaces. Calling unregister undoes
// that, also after an error.
func Register(r prometheus.Registerer, source Source) (unregister func(), err error) {
	var registered []*collector
	unregister = func() {
		for _, c := range registered {
			r.Unregister(c)
		}
	}
	for on, i := range source.Layer.Interfaces() {
		c := &collector{Source: source, on: on, descs: map[string]*prometheus.Desc{}}
		iface := prometheus.Labels{"interface": strings.ToValidUTF8(i.Name, "?")}
		describeAll(on, func(name, help string, labels ...string) {
			c.descs[name] = prometheus.NewDesc("xdptcp_"+name, help, labels, iface)
		})
		if err := r.Register(c); err != nil {
			return unregister, fmt.Errorf("cannot register the metrics: give this engine its own registry or labels: %w", err)
		}
		registered = append(registered, c)
	}
	return unregister, nil
}

// Describe implements [prometheus.Collector].
func (c *collector) Describe(out chan<- *prometheus.Desc) {
	for _, d := range c.descs {
		out <- d
	}
}

// scrape is one run of Collect.
type scrape struct {
	*collector
	out chan<- prometheus.Metric
}

func (s scrape) counter(name string, n uint64, labels ...string) {
	s.out <- prometheus.MustNewConstMetric(s.descs[name], prometheus.CounterValue, float64(n), labels...)
}

func (s scrape) gauge(name string, n int, labels ...string) {
	s.out <- prometheus.MustNewConstMetric(s.descs[name], prometheus.GaugeValue, float64(n), labels...)
}

func (s scrape) flag(name string, on bool, labels ...string) {
	n := 0
	if on {
		n = 1
	}
	s.gauge(name, n, labels...)
}

// Collect implements [prometheus.Collector].
func (c *collector) Collect(out chan<- prometheus.Metric) {
	s := scrape{c, out}
	s.collectInterface(&c.Layer.Interfaces()[c.on])
	if c.on == 0 {
		s.flag("ready", c.Ready() == nil)
	}
	for i, w := range c.Workers() {
		worker := strconv.Itoa(i)
		if c.on == 0 {
			s.flag("worker_up", w.Fresh, worker)
		}
		if len(w.Links) == 0 {
			continue
		}
		// A connection has no interface of its own, so TCP is counted under the first.
		stack := new(Stack)
		if c.on == 0 {
			stack = &w.Stack
			out <- prometheus.MustNewConstMetric(c.descs["worker_busy_seconds_total"], prometheus.CounterValue,
				w.Busy.Seconds(), worker, strconv.Itoa(w.CPU))
			s.counter("handler_panics_total", w.Panics, worker)
		}
		s.collectLink(worker, &w.Links[c.on])
		s.collectStack(worker, stack)
		s.collectLimits(worker, stack)
	}
}

func (s scrape) collectInterface(i *link.Interface) {
	s.gauge("info", 1, strings.ToValidUTF8(i.Driver, "?"), i.XDPMode, strconv.FormatBool(i.ZeroCopy),
		strconv.FormatBool(i.TxChecksum), strconv.FormatBool(i.BusyPoll))
	s.flag("link_up", i.Up)
	s.flag("xdp_bypassed", i.Bypassed)
	s.flag("deaf", i.Deaf)
	s.flag("tx_stalled", i.Stalled)
	s.counter("tx_stalls_total", i.TxStalls)
	s.counter("next_hop_requests_refused_total", i.HopsRefused)
	s.counter("drops_total", i.NotReceived, "", "xdp", "not_received")
	for verdict, n := range i.Verdicts {
		s.counter("xdp_frames_total", n, verdict)
		if reason, isDrop := strings.CutPrefix(verdict, "dropped_"); isDrop {
			s.counter("drops_total", n, "", "xdp", reason)
		}
	}
}

func (s scrape) collectLink(worker string, l *Link) {
	for _, m := range linkCounters {
		s.counter(m.name, m.value(l), worker)
	}
	l.EachDrop(func(layer, reason string, n uint64) { s.counter("drops_total", n, worker, layer, reason) })
	s.pool(worker, "frames", "entries", l.FramesInUse, l.Frames)

	var count uint64
	buckets := map[float64]uint64{}
	for i, n := range l.Batches {
		if count += n; 1<<i <= link.RxBatch {
			buckets[float64(int(1)<<i)] = count
		}
	}
	s.out <- prometheus.MustNewConstHistogram(s.descs["batch_frames"], count, float64(l.RxPackets), buckets, worker)
}

func (s scrape) collectStack(worker string, p *Stack) {
	for _, m := range tcpCounters {
		s.counter(m.name, m.value(&p.TCP), worker)
	}
	for why, n := range p.TCP.Drops() {
		s.counter("drops_total", n, worker, "tcp", why)
	}
	s.counter("drops_total", p.Local.NotAdmitted, worker, "local", "not_admitted")
	for state := tcb.Listen; state <= tcb.TimeWait; state++ {
		s.gauge("connections", p.TCP.InState(state)+p.Local.States[state], worker, strings.ReplaceAll(strings.ToLower(state.String()), "-", "_"))
	}
	for how, n := range p.endings {
		s.counter("connections_closed_total", n, worker, endingNames[how])
	}
	s.counter("connections_lost_data_total", p.TCP.Undelivered+p.Undelivered, worker, "undelivered")
	s.counter("connections_lost_data_total", p.TCP.UnreadDropped, worker, "unread")
	for cause, n := range p.TCP.Retransmits() {
		s.counter("retransmits_total", n, worker, cause)
	}
	s.counter("congestion_events_total", p.TCP.FastRecoveries, worker, "loss")
	s.counter("congestion_events_total", p.TCP.RetransmitTimeouts, worker, "timeout")
	s.counter("congestion_events_total", p.TCP.ECNReductions, worker, "ecn")

	var count uint64
	buckets := map[float64]uint64{}
	for bound, n := range p.TCP.RTTs() {
		if count += n; tcb.Time(bound) != tcb.Never {
			buckets[bound.Seconds()] = count
		}
	}
	s.out <- prometheus.MustNewConstHistogram(s.descs["rtt_seconds"], count, p.TCP.RTTSum.Seconds(), buckets, worker)
}

func (s scrape) pool(worker, name, unit string, used, limit int) {
	s.gauge("pool_used_"+unit, used, worker, name)
	s.gauge("pool_limit_"+unit, limit, worker, name)
}

func (s scrape) collectLimits(worker string, p *Stack) {
	used, limits := &p.TCP.Used, &p.TCP.Limits
	s.pool(worker, "connections", "entries", used.Connections, limits.Connections)
	s.pool(worker, "half_open", "entries", used.HalfOpen, limits.HalfOpen)
	s.pool(worker, "time_wait", "entries", used.TimeWait, limits.TimeWait)
	s.pool(worker, "orphans", "entries", used.Orphans, limits.Orphans)
	s.pool(worker, "memory", "bytes", used.Memory, limits.Memory)
	s.pool(worker, "out_of_order", "bytes", used.OutOfOrder, limits.OutOfOrder)
	for limit, n := range map[string]uint64{
		"connections":  p.TCP.OpensRefused - p.TCP.OpensRefusedForMemory,
		"time_wait":    p.TCP.TimeWaitSkipped,
		"orphans":      p.TCP.OrphansReset,
		"memory":       p.TCP.Evicted + p.TCP.OpensRefusedForMemory,
		"out_of_order": p.TCP.OutOfOrderPruned,
		"replies":      p.TCP.RepliesSkipped,
		"local_ports":  p.PortsExhausted,
		"descriptors":  p.Local.NoDescriptor,
	} {
		s.counter("limit_hits_total", n, worker, limit)
	}
}
