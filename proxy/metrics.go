package proxy

import (
	"fmt"
	"math/bits"
	"time"

	"github.com/prometheus/client_golang/prometheus"
)

// The connect-time histogram's bounds double from 16.384 µs to about 8.6 s.
const (
	firstBoundShift = 14
	numBounds       = 20
)

type histogram struct {
	sum    time.Duration
	counts [numBounds + 1]uint64
}

func (h *histogram) observe(d time.Duration) {
	h.sum += d
	h.counts[min(bits.Len64(uint64(d)>>firstBoundShift), numBounds)]++
}

func describe(name, help string, labels ...string) *prometheus.Desc {
	d := prometheus.NewDesc("xdptcp_proxy_"+name, help, labels, nil)
	allDescs = append(allDescs, d)
	return d
}

var allDescs []*prometheus.Desc

var (
	frontendOpen        = describe("frontend_connections", "Client connections open now.", "frontend")
	frontendConnections = describe("frontend_connections_total", "Client connections accepted.", "frontend")
	frontendBytes       = describe("frontend_bytes_total", "Bytes relayed, by the side that sent them.", "frontend", "from")
	frontendErrors      = describe("frontend_errors_total", "Clients refused, and connections that did not end in order.", "frontend", "cause")

	backendOpen        = describe("backend_connections", "Backend connections open or opening now.", "pool", "backend")
	backendConnections = describe("backend_connections_total", "Backend connections opened.", "pool", "backend")
	backendBytes       = describe("backend_bytes_total", "Bytes relayed, by the side that sent them.", "pool", "backend", "from")
	backendErrors      = describe("backend_errors_total", "Connects that failed, and connections that broke.", "pool", "backend", "cause")
	backendRetries     = describe("backend_retries_total", "Failed connects after which the client had another try.", "pool", "backend")
	backendUp          = describe("backend_up", "Whether the backend passes its health checks.", "pool", "backend")
	backendChecks      = describe("backend_checks_total", "Health checks.", "pool", "backend", "result")
	backendConnectTime = describe("backend_connect_seconds", "Time to open a backend connection.", "pool", "backend")

	backendDialable = describe("backend_dialable", "Whether the engine has a route, an address and a port to dial the backend from.", "pool", "backend")
	backendEnabled  = describe("backend_enabled", "Whether the backend is neither draining nor disabled.", "pool", "backend")

	poolBackends   = describe("pool_backends", "Addresses that the pool has.", "pool")
	poolServing    = describe("pool_backends_serving", "Backends that get new clients.", "pool")
	poolUnresolved = describe("pool_unresolved_names", "Host names that have never had an address.", "pool")
	poolQueued     = describe("pool_queued", "Clients that wait for a place at a backend.", "pool")

	logDropped = describe("log_dropped_total", "Lines that the connection log has lost.")
)

var sideNames = [2]string{client: "client", server: "backend"}

type collector struct{ proxy *Proxy }

func (p *Proxy) registerMetrics() error {
	if p.opts.Metrics == nil {
		return nil
	}
	c := &collector{p}
	if err := p.opts.Metrics.Register(c); err != nil {
		return fmt.Errorf("cannot register the metrics: give this proxy its own registry or labels: %w", err)
	}
	p.collector = c
	return nil
}

// Describe implements [prometheus.Collector].
func (*collector) Describe(out chan<- *prometheus.Desc) {
	for _, d := range allDescs {
		out <- d
	}
}

// Collect implements [prometheus.Collector].
func (c *collector) Collect(out chan<- prometheus.Metric) {
	s, all := scrape(out), c.proxy.takeCensus()
	s.counter(logDropped, c.proxy.connLog.dropped.Load())
	for i := range all.Pools {
		s.pool(&all.Pools[i])
	}
	if !all.counted {
		return
	}
	for i := range all.Frontends {
		s.frontend(&all.Frontends[i], &all.frontends[i])
	}
	for _, pl := range all.Pools {
		for i := range pl.Backends {
			s.backend(pl.Name, &pl.Backends[i], &all.backends[i])
		}
		all.backends = all.backends[len(pl.Backends):]
	}
}

func addEach(to, from []uint64) {
	for i, n := range from {
		to[i] += n
	}
}

func (c *frontendCounters) add(from *frontendCounters) {
	c.connections += from.connections
	addEach(c.bytes[:], from.bytes[:])
	addEach(c.outcomes[:], from.outcomes[:])
}

func (c *backendCounters) add(from *backendCounters) {
	c.connections += from.connections
	c.retries += from.retries
	c.connectTime.sum += from.connectTime.sum
	addEach(c.bytes[:], from.bytes[:])
	addEach(c.failures[:], from.failures[:])
	addEach(c.connectTime.counts[:], from.connectTime.counts[:])
}

type scrape chan<- prometheus.Metric

func (s scrape) counter(d *prometheus.Desc, n uint64, labels ...string) {
	s <- prometheus.MustNewConstMetric(d, prometheus.CounterValue, float64(n), labels...)
}

func (s scrape) gauge(d *prometheus.Desc, n int, labels ...string) {
	s <- prometheus.MustNewConstMetric(d, prometheus.GaugeValue, float64(n), labels...)
}

func (s scrape) flag(d *prometheus.Desc, set bool, labels ...string) {
	s.gauge(d, map[bool]int{true: 1}[set], labels...)
}

func (s scrape) pool(pl *PoolStatus) {
	s.gauge(poolQueued, pl.Queued, pl.Name)
	listed := 0
	for i := range pl.Backends {
		if b := &pl.Backends[i]; !b.Removed {
			listed++
			s.flag(backendUp, b.Health != healthDown && b.Health != undialable, pl.Name, b.Address)
			s.flag(backendDialable, b.Health != undialable, pl.Name, b.Address)
			s.flag(backendEnabled, b.Mode == string(enabled), pl.Name, b.Address)
		}
	}
	if !pl.Removed {
		s.gauge(poolBackends, listed, pl.Name)
		s.gauge(poolServing, pl.Serving, pl.Name)
		s.gauge(poolUnresolved, len(pl.Unresolved), pl.Name)
	}
}

func (s scrape) frontend(f *FrontendStatus, c *frontendCounters) {
	s.gauge(frontendOpen, f.Open, f.Name)
	s.counter(frontendConnections, c.connections, f.Name)
	for from, n := range c.bytes {
		s.counter(frontendBytes, n, f.Name, sideNames[from])
	}
	for why := completed + 1; why < numOutcomes; why++ {
		s.counter(frontendErrors, c.outcomes[why], f.Name, outcomeNames[why])
	}
}

func (s scrape) backend(pool string, b *BackendStatus, c *backendCounters) {
	s.gauge(backendOpen, b.Open, pool, b.Address)
	s.counter(backendConnections, c.connections, pool, b.Address)
	s.counter(backendRetries, c.retries, pool, b.Address)
	s.counter(backendChecks, b.ChecksFailed, pool, b.Address, "failed")
	s.counter(backendChecks, b.ChecksPassed, pool, b.Address, "passed")
	for from, n := range c.bytes {
		s.counter(backendBytes, n, pool, b.Address, sideNames[from])
	}
	for why, n := range c.failures {
		s.counter(backendErrors, n, pool, b.Address, failureNames[why])
	}
	var count uint64
	buckets := map[float64]uint64{}
	for i, n := range c.connectTime.counts {
		if count += n; i < numBounds {
			buckets[time.Duration(1<<(firstBoundShift+i)).Seconds()] = count
		}
	}
	s <- prometheus.MustNewConstHistogram(backendConnectTime, count, c.connectTime.sum.Seconds(), buckets, pool, b.Address)
}
