package main

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/xdptcp/xdptcp/engine"
)

const (
	// busyRole is a net/http program whose handlers keep its processors busy.
	busyRole = "busy"

	computeFor   = 20 * time.Millisecond
	connectEvery = 20 * time.Millisecond
)

// busyFigures are what the busy command measures beside the download.
type busyFigures struct {
	RequestP99, ConnectMedian, ConnectP99 time.Duration
	Timeouts                              int // of retransmission, at both ends
}

func busyScenarios() (all []scenario) {
	ms := func(d time.Duration) float64 { return d.Seconds() * 1e3 }
	figures := []figure{
		{"MB/s", func(r *result) float64 { return r.Rates.BitsReceived / 8e6 }},
		{"requests/s", func(r *result) float64 { return r.Rates.Requests }},
		{"ms request p99", func(r *result) float64 { return ms(r.RequestP99) }},
		{"ms connect median", func(r *result) float64 { return ms(r.ConnectMedian) }},
		{"ms connect p99", func(r *result) float64 { return ms(r.ConnectP99) }},
		{"timeouts", func(r *result) float64 { return float64(r.Timeouts) }},
	}
	for _, s := range []struct{ name, work, requests, procs string }{
		{"busy-compute-8", "compute", "8", "2"},
		{"busy-compute-16", "compute", "16", "2"},
		{"busy-allocate", "allocate", "16", "2"},
		{"busy-one-processor", "compute", "8", "1"},
	} {
		l := func(ctx context.Context, t *testbed) (*result, error) {
			return t.decode(ctx, t.self, busyRole, "-target", t.address(), "-duration", t.duration.String(), "-work", s.work, "-requests", s.requests)
		}
		all = append(all, scenario{
			s.name, fmt.Sprintf("A download beside %s requests that %s, GOMAXPROCS=%s", s.requests, s.work, s.procs), figures,
			[]contender{{"engine", words(busyRole, "engine", s.procs), l}, {"kernel", words(busyRole, "kernel", s.procs), l}},
			[]ratio{{of: "engine", over: words("kernel")}, {of: "engine", over: words("kernel"), figure: 1}},
		})
	}
	return all
}

func serveBusy(ctx context.Context, s *server) error {
	procs, err := strconv.Atoi(s.args[1])
	if err != nil {
		return err
	}
	runtime.GOMAXPROCS(procs)
	steps := stepsIn(computeFor)
	listen := func(_, address string) (net.Listener, error) { return listenOnKernel(ctx, address) }
	timeouts := kernelTimeouts
	if s.args[0] == "engine" {
		registry := prometheus.NewRegistry()
		e, err := engine.Open(engine.Config{Interface: s.iface, Metrics: registry})
		if err != nil {
			return err
		}
		defer e.Close()
		listen, timeouts = e.Listen, func() (int, error) { return engineTimeouts(registry) }
	}
	ln, err := listen("tcp", s.listen.String())
	if err != nil {
		return err
	}
	context.AfterFunc(ctx, func() { ln.Close() })
	mux := http.NewServeMux()
	mux.HandleFunc("/compute", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, compute(steps)) })
	mux.HandleFunc("/allocate", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, allocate()) })
	mux.HandleFunc("/download", func(w http.ResponseWriter, _ *http.Request) {
		for piece, err := filled(32<<10), error(nil); err == nil; { // as io.Copy writes
			_, err = w.Write(piece)
		}
	})
	mux.HandleFunc("/timeouts", func(w http.ResponseWriter, _ *http.Request) {
		if n, err := timeouts(); err != nil {
			fmt.Fprint(w, err)
		} else {
			fmt.Fprint(w, n)
		}
	})
	return (&http.Server{Handler: mux, ReadHeaderTimeout: time.Minute}).Serve(ln)
}

//go:noinline
func compute(steps int) (x uint64) {
	for range steps {
		x = x*6364136223846793005 + 1
	}
	return x
}

// stepsIn returns how many steps of compute take d on a CPU of their own.
func stepsIn(d time.Duration) int {
	const steps = 1 << 20
	fastest := time.Hour
	for range 20 {
		began := time.Now()
		runtime.KeepAlive(compute(steps))
		fastest = min(fastest, time.Since(began))
	}
	return int(steps * d / fastest)
}

// allocate builds 2 MB of small objects, as decoding a large document does.
func allocate() int {
	document := map[int][]string{}
	for i := range 20_000 {
		document[i%2000] = append(document[i%2000], strings.Repeat("x", 32+i%32))
	}
	return len(document)
}

func engineTimeouts(metrics prometheus.Gatherer) (n int, err error) {
	families, err := metrics.Gather()
	found := false
	for _, family := range families {
		for _, m := range family.GetMetric() {
			for _, label := range m.GetLabel() {
				if family.GetName() == "xdptcp_congestion_events_total" && label.GetValue() == "timeout" {
					n, found = n+int(m.GetCounter().GetValue()), true
				}
			}
		}
	}
	if err == nil && !found {
		err = errors.New("the engine has no count of timeouts")
	}
	return n, err
}

// kernelTimeouts counts those of the whole network namespace.
func kernelTimeouts() (int, error) {
	text, err := os.ReadFile("/proc/self/net/netstat")
	if err != nil {
		return 0, err
	}
	names, values, _ := strings.Cut(string(text), "\n")
	return strconv.Atoi(strings.Fields(values)[max(slices.Index(strings.Fields(names), "TCPTimeouts"), 0)])
}

// busyClient loads the busy role from kernel sockets.
type busyClient struct {
	http.Client
	target string
}

// loadBusy downloads, makes requests and connects, all at once, and prints the result.
func loadBusy(ctx context.Context, args []string) error {
	flags := flag.NewFlagSet(busyRole, flag.ExitOnError)
	target, duration := flags.String("target", "", ""), flags.Duration("duration", 0, "")
	work, requests := flags.String("work", "", ""), flags.Int("requests", 0, "")
	_ = flags.Parse(args) // exits on an error
	c := busyClient{http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: *requests}}, *target}
	before, err := c.timeouts(ctx)
	if err != nil {
		return err
	}
	var (
		r       result
		running sync.WaitGroup
		from    = time.Now().Add(5 * warmUp) // a round of the server's goroutines can take a third of this
		until   = from.Add(*duration)
		times   = make([][]time.Duration, 1+*requests)
		errs    = make([]error, len(times))
	)
	for i := range times {
		pause, step := time.Duration(0), func() error { _, err := c.get(ctx, *work); return err }
		if i == 0 {
			pause, step = connectEvery, func() error { return c.connect(ctx) }
		}
		running.Go(func() { times[i], errs[i] = timeEach(step, pause, from, until) })
	}
	r.Rates.BitsReceived, err = c.download(ctx, from, until)
	running.Wait()
	after, lastErr := c.timeouts(ctx)
	if err := errors.Join(append(errs, err, lastErr)...); err != nil {
		return err
	}
	connects, answers := times[0], slices.Concat(times[1:]...)
	if len(connects) == 0 || len(answers) == 0 {
		return errors.New("no connect or no request ended in the time: give a longer -duration")
	}
	r.Rates.Requests = float64(len(answers)) / duration.Seconds()
	r.busyFigures = busyFigures{percentile(answers, 99), percentile(connects, 50), percentile(connects, 99), after - before}
	return json.NewEncoder(os.Stdout).Encode(r)
}

// timeEach repeats a step, and returns the times of those that ended in the period.
func timeEach(step func() error, pause time.Duration, from, until time.Time) (times []time.Duration, err error) {
	for ; err == nil && time.Now().Before(until); time.Sleep(pause) {
		began := time.Now()
		err = step()
		if ended := time.Now(); ended.After(from) && ended.Before(until) {
			times = append(times, ended.Sub(began))
		}
	}
	return times, err
}

func percentile(times []time.Duration, p int) time.Duration {
	slices.Sort(times)
	return times[len(times)*p/100]
}

func (c *busyClient) connect(ctx context.Context) error {
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", c.target)
	if err != nil {
		return err
	}
	return conn.Close()
}

func (c *busyClient) get(ctx context.Context, path string) (string, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+c.target+"/"+path, nil)
	if err != nil {
		return "", err
	}
	response, err := c.Do(request)
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if response.StatusCode != http.StatusOK {
		err = fmt.Errorf("/%s: %s", path, response.Status)
	}
	return string(body), err
}

func (c *busyClient) timeouts(ctx context.Context) (int, error) {
	text, getErr := c.get(ctx, "timeouts")
	theirs, numberErr := strconv.Atoi(text)
	ours, err := kernelTimeouts()
	return ours + theirs, errors.Join(getErr, numberErr, err)
}

// download returns the bits a second that arrived in the period.
func (c *busyClient) download(ctx context.Context, from, until time.Time) (float64, error) {
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", c.target)
	if err != nil {
		return 0, err
	}
	defer conn.Close()
	if _, err := io.WriteString(conn, "GET /download HTTP/1.0\r\n\r\n"); err != nil {
		return 0, err
	}
	if _, _, err := moveFor(conn, conn.Read, time.Until(from)); err != nil {
		return 0, err
	}
	moved, took, err := moveFor(conn, conn.Read, time.Until(until))
	return 8 * float64(moved) / took.Seconds(), err
}
