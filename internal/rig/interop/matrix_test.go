package interop

import (
	"cmp"
	"flag"
	"fmt"
	"io"
	"net"
	"net/netip"
	"regexp"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/internal/host"
	"github.com/xdptcp/xdptcp/internal/rig/lab"
)

var (
	chosenCases = flag.String("goodput.cases", "", "a pattern for the rows of BenchmarkDistant, such as 'loss.*bbr'")
	caseRounds  = flag.Int("goodput.rounds", 4, "rounds of each row")
	casesAtOnce = flag.Int("goodput.parallel", 5*runtime.NumCPU(), "rows that run at the same time")
)

const (
	kb, mb = 1000, 1000_000

	farRate = 30e6
	farRTT  = 80 * time.Millisecond

	// A run in which the relay was later than this is repeated, twice at most.
	tolerableDelay = 10 * time.Millisecond
)

// row is one line of the comparison.
type row struct {
	name string
	size int
	wan  lab.WAN

	pause   time.Duration // if set, the second of two answers is timed
	noSACK  bool
	proxied bool
	shared  bool // the figure is what a CUBIC flow of Linux's gets beside the sender
}

// far is a path with a queue of one round trip.
func far(rtt time.Duration, changes ...func(*lab.WAN)) lab.WAN {
	w := lab.WAN{RTT: rtt, Rate: farRate, Queue: int(farRate / 8 * rtt.Seconds())}
	for _, change := range changes {
		change(&w)
	}
	return w
}

func rowsFor(a engine.Congestion) (rows []row) {
	lossy, lossySize := far(farRTT, func(w *lab.WAN) { w.Loss = 0.01 }), mb
	shallow := far(farRTT, func(w *lab.WAN) { w.Queue = 10 * 1538 })
	if a == engine.BBR {
		lossySize = 10 * mb // which takes it no longer
	}
	rows = []row{
		{name: "beside CUBIC", wan: far(farRTT), shared: true},
		{name: "no SACK", size: 3 * mb, wan: far(farRTT), noSACK: true},
		{name: "1% loss", size: lossySize, wan: lossy},
		{name: "1% loss, proxied", size: lossySize, wan: lossy, proxied: true},
		{name: "bursts of 5 losses", size: lossySize, wan: far(farRTT, func(w *lab.WAN) { w.Loss, w.LossBurst = 0.004, 5 })},
		{name: "queue of 10", size: 3 * mb, wan: shallow},
		{name: "queue of 10", size: lossySize, wan: shallow},
		{name: "policer", size: 2 * mb, wan: far(farRTT, func(w *lab.WAN) { w.PolicedRate, w.Bucket = 10e6, 100*kb })},
		{name: "outage", size: 5 * mb, wan: far(farRTT, func(w *lab.WAN) { w.OutageAt, w.Outage = time.Second, 500*time.Millisecond })},
		{name: "reordering", size: 3 * mb, wan: far(farRTT, func(w *lab.WAN) { w.Reorder, w.LateBy = 0.02, 30*time.Millisecond })},
		{name: "thinned ACKs", size: 3 * mb, wan: far(farRTT, func(w *lab.WAN) { w.ACKSlot = 8 * time.Millisecond })},
		{name: "after 0.1 s", size: mb, wan: far(farRTT), pause: 100 * time.Millisecond},
		{name: "after 0.4 s", size: mb, wan: far(farRTT), pause: 400 * time.Millisecond},
		{name: "clean", size: 3 * mb, wan: far(farRTT)},
		{name: "proxied", size: 3 * mb, wan: far(farRTT), proxied: true},
		{name: "proxied", size: 100 * kb, wan: far(farRTT), proxied: true},
	}
	for _, size := range []int{10 * mb, mb, 100 * kb, 10 * kb} {
		for _, rtt := range []time.Duration{200 * time.Millisecond, farRTT, 20 * time.Millisecond} {
			rows = append(rows, row{name: "clean", size: size, wan: far(rtt)})
		}
	}
	return rows
}

func (r *row) title(a engine.Congestion) string {
	if r.shared {
		return fmt.Sprintf("%s, %v, %v", r.name, r.wan.RTT, a)
	}
	return fmt.Sprintf("%s, %d KB, %v, %v", r.name, r.size/kb, r.wan.RTT, a)
}

// outcome is one run of one sender.
type outcome struct {
	lab.WANStats
	figure float64 // seconds, or the rival's share
}

func (o *outcome) disturbed() bool { return o.Late > tolerableDelay || o.Missed > 0 }

func (d *distant) runOnce(r *row, server, rival netip.AddrPort, seed int) (o outcome, err error) {
	wan := r.wan
	wan.Seed, wan.OutageAt = uint64(seed), wan.OutageAt+time.Duration(seed)*130*time.Millisecond // in another phase
	d.SetWAN(wan)
	c, err := kernelDial(d.Client, server)
	if err != nil {
		return o, err
	}
	defer time.Sleep(3 * wan.RTT) // for the reset to arrive and the queue to drain
	defer hangUp(c)
	if r.shared {
		o.figure, err = d.rivalsShare(c, rival, seed%2)
		return outcome{d.Stats(), o.figure}, err
	}
	if r.pause > 0 {
		if _, err := fetch(c, r.size); err != nil {
			return o, err
		}
		time.Sleep(r.pause)
		d.SetWAN(wan)
	}
	took, err := fetch(c, r.size)
	return outcome{d.Stats(), took.Seconds()}, err
}

type counter struct{ atomic.Int64 }

func (n *counter) Write(p []byte) (int, error) { n.Add(int64(len(p))); return len(p), nil }

// rivalsShare starts two endless answers together. Which is asked for first decides
// who meets the first loss, and so much of the outcome.
func (d *distant) rivalsShare(c net.Conn, rival netip.AddrPort, first int) (float64, error) {
	other, err := kernelDial(d.Client, rival)
	if err != nil {
		return 0, err
	}
	defer hangUp(other)
	var got [2]counter
	for _, i := range [...]int{first, 1 - first} {
		c := [...]net.Conn{c, other}[i]
		if _, err := c.Write([]byte{0x7f, 0, 0, 0}); err != nil {
			return 0, err
		}
		go func() { _, _ = io.Copy(&got[i], c) }() // until hangUp
	}
	time.Sleep(*runFor)
	return float64(got[1].Load()) / float64(got[0].Load()+got[1].Load()), nil
}

// compare alternates the engine and Linux. In each round they meet the same losses.
func (d *distant) compare(r *row, rival netip.AddrPort) (runs [2][]outcome, err error) {
	servers := [2]netip.AddrPort{d.ours, d.linux}
	if r.proxied {
		servers[0] = d.proxied
	}
	if r.noSACK {
		if err := d.Client.Sysctl("net.ipv4.tcp_sack", "0"); err != nil {
			return runs, err
		}
	}
	for round := range *caseRounds {
		for _, who := range [...]int{round % 2, 1 - round%2} {
			o, err := d.runOnce(r, servers[who], rival, round)
			for try := 0; try < 2 && err == nil && o.disturbed() && !r.shared; try++ {
				o, err = d.runOnce(r, servers[who], rival, round)
			}
			if err != nil {
				return runs, err
			}
			runs[who] = append(runs[who], o)
		}
	}
	return runs, nil
}

func each(runs []outcome, of func(outcome) float64) (values []float64) {
	for _, o := range runs {
		values = append(values, of(o))
	}
	return values
}

const tableLine = "%-44s %-18s %15s %11s %11s %6s %s\n"

// report gives medians, the engine's before Linux's.
func (r *row) report(a engine.Congestion, runs [2][]outcome) string {
	both := func(format string, of func(outcome) float64) string {
		return fmt.Sprintf(format+"/"+format, median(each(runs[0], of)), median(each(runs[1], of)))
	}
	var ratios []float64
	for i, o := range runs[0] {
		ratios = append(ratios, runs[1][i].figure/o.figure)
	}
	speed := fmt.Sprintf("%.2f (%.2f-%.2f)", median(ratios), slices.Min(ratios), slices.Max(ratios))
	if r.shared {
		shares := each(runs[0], func(o outcome) float64 { return o.figure })
		speed = fmt.Sprintf("rival: %.2f-%.2f", slices.Min(shares), slices.Max(shares))
	}
	all, note := slices.Concat(runs[0], runs[1]), ""
	if slices.ContainsFunc(all, func(o outcome) bool { return o.disturbed() }) {
		note = "disturbed"
	}
	return fmt.Sprintf(tableLine, r.title(a), speed, both("%.3f", func(o outcome) float64 { return o.figure }),
		both("%.0f", func(o outcome) float64 { return float64(o.Dropped) }),
		both("%.0f", func(o outcome) float64 { return float64(o.Repeated) }),
		fmt.Sprintf("%.1f", slices.Max(each(all, func(o outcome) float64 { return o.Late.Seconds() * 1e3 }))), note)
}

// BenchmarkDistant compares the engine with Linux's algorithm of the same name, as
// senders to a Linux client. Rows mostly wait, so several run at once, each in a
// network of its own.
func BenchmarkDistant(b *testing.B) {
	chosen, err := regexp.Compile(*chosenCases)
	must(b, err)
	cpus, err := host.AllowedCPUs()
	must(b, err)
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(len(cpus) + 3**casesAtOnce)) // no worker or relay waits for Go
	algorithms := []engine.Congestion{engine.CUBIC, engine.BBR}
	lines, places := make([]string, len(algorithms)*len(rowsFor(engine.CUBIC))), make(chan struct{}, *casesAtOnce)
	var running sync.WaitGroup
	for i := range lines {
		a := algorithms[i%len(algorithms)]
		r := &rowsFor(a)[i/len(algorithms)]
		if !chosen.MatchString(r.title(a)) {
			continue
		}
		places <- struct{}{}
		d := newDistant(b, a, cpus[(i+i/len(algorithms))%len(cpus)])
		rival := netip.AddrPortFrom(d.Server.IPv4, kernelServe(b, d.Server, engine.CUBIC, answer))
		running.Go(func() {
			defer func() { <-places }()
			runs, err := d.compare(r, rival)
			if err = cmp.Or(err, d.engine.Close()); err != nil {
				b.Errorf("%s: %v", r.title(a), err)
				return
			}
			lines[i] = r.report(a, runs)
		})
	}
	running.Wait()
	fmt.Printf(tableLine, "engine/Linux", "speed over Linux", "seconds", "dropped", "resent", "late", "ms")
	for _, line := range lines {
		fmt.Print(line)
	}
	b.ReportMetric(0, "ns/op")
}
