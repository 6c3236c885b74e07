package main

import "slices"

// scenario is one kind of work, done by each contender in every round.
type scenario struct {
	name, title string
	figures     []figure
	contenders  []contender
	ratios      []ratio
}

// contender is a server and what drives it. The first of a scenario is ours.
type contender struct {
	name   string
	server []string // a role of serve, and its arguments; nil if the load needs none
	load   load
}

type figure struct {
	unit string
	of   func(*result) float64
}

// ratio compares two contenders in one of the figures.
type ratio struct {
	of     string
	over   []string // the highest of these
	figure int
}

var (
	requestsASecond = figure{"k requests/s", func(r *result) float64 { return r.Rates.Requests / 1e3 }}

	// The server's time is that of the whole run, and so are these totals.
	userTime  = figure{"ns user", func(r *result) float64 { return float64(r.server.User) / float64(r.Requests) }}
	totalTime = figure{"ns CPU", func(r *result) float64 { return float64(r.server.total()) / float64(r.Requests) }}

	requestRate = []figure{requestsASecond, userTime, totalTime}
	// One request is made on each.
	connectionRate = []figure{{"k connections/s", requestsASecond.of}, userTime, totalTime}
	throughput     = []figure{
		{"Gbit/s", func(r *result) float64 { return r.Rates.BitsReceived / 1e9 }},
		{"ms CPU/GB", func(r *result) float64 { return float64(r.server.total()) * 1e3 / float64(r.BytesReceived) }},
	}
	roundTrip = []figure{
		{"µs median", func(r *result) float64 { return r.Latency.P50 * 1e6 }},
		{"µs p99", func(r *result) float64 { return r.Latency.P99 * 1e6 }},
	}
)

func words(w ...string) []string { return w }

func httpServers(l load, engineFlags ...string) []contender {
	return []contender{
		{"xdptcp", append(words("xdptcp", "--http"), engineFlags...), l},
		{"ceiling", words("ceiling"), l},
		{"nginx", words("nginx"), l},
		{"gnet", words("gnet"), l},
	}
}

func allScenarios() []scenario {
	return slices.Concat(serverScenarios(), proxyScenarios(), linuxScenarios(), libraryScenarios(), kvScenarios(), busyScenarios(), loopScenarios())
}

func serverScenarios() []scenario {
	rr := generate("rr", "--connections", "128")
	many := words("rr", "--connections", "100000", "--ramp", "4s")
	return []scenario{{
		"requests", "Small requests, 128 connections", requestRate, httpServers(rr),
		[]ratio{
			{of: "xdptcp", over: words("ceiling")},
			{of: "xdptcp", over: words("nginx")},
			{of: "xdptcp", over: words("gnet")},
		},
	}, {
		"connections", "Connections, one request each", connectionRate, httpServers(generate("cps", "--connections", "128")),
		[]ratio{
			{of: "xdptcp", over: words("ceiling")},
			{of: "xdptcp", over: words("nginx")},
			{of: "xdptcp", over: words("gnet")},
		},
	}, {
		"bulk", "Bulk transfer, the same kind at both ends", throughput,
		[]contender{
			{"xdptcp", words("xdptcp", "--source"), generate("stream", "--connections", "1")},
			{native, words("xdptcp", "--source", "--xdp-mode", "native"), generate("stream", "--connections", "1", "--xdp-mode", "native")},
			{"ceiling", words("ceiling", "full-size"), generate("rr", "--connections", "16", "--xdp-mode", "native")},
			{"iperf3", words("iperf3"), iperf3Client},
		},
		[]ratio{{of: native, over: words("ceiling")}, {of: "xdptcp", over: words("iperf3")}},
	}, {
		"latency", "Round trip, one connection, busy polling", roundTrip,
		httpServers(generate("rr", "--connections", "1", "--busy-poll"), "--busy-poll"),
		[]ratio{{of: "xdptcp", over: words("nginx")}, {of: "xdptcp", over: words("nginx"), figure: 1}},
	}, {
		"spread", "Small requests, by number of connections", requestRate[:1],
		[]contender{
			{"100,000", words("xdptcp", "--http"), generateWidely(many...)},
			{"128", words("xdptcp", "--http"), rr},
			// The next request comes too late to carry a reply's ACK, which takes a third frame.
			{"100,000 idling", words("xdptcp", "--http"), generateWidely(append(many, "--in-flight", "128")...)},
		},
		[]ratio{{of: "100,000", over: words("128")}, {of: "100,000 idling", over: words("128")}},
	}, {
		"generator", "Generators against the ceiling", requestRate[:1],
		[]contender{{"xdptcp bench", words("ceiling"), rr}, {"wrk", words("ceiling"), wrk("128")}},
		[]ratio{{of: "xdptcp bench", over: words("wrk")}},
	}}
}

// proxyScenarios have the generator stand on both sides. A relayed request
// crosses the link twice, so half the ceiling is the limit.
func proxyScenarios() []scenario {
	proxies := func(args ...string) []contender {
		l := generate(append(args, "--serve-http", ":"+backendPort)...)
		return []contender{{"xdptcp", words("xdptcp-proxy"), l}, {"haproxy", words("haproxy"), l}, {"nginx", words("nginx-stream"), l}}
	}
	withCeiling := func(args ...string) []contender {
		return append(proxies(args...), contender{"ceiling", words("ceiling"), generate(args...)})
	}
	peers := words("haproxy", "nginx")
	ratios := []ratio{{of: "xdptcp", over: peers}, {of: "xdptcp", over: words("ceiling")}}
	return []scenario{
		{"proxy-requests", "Proxied requests, 128 connections", requestRate, withCeiling("rr", "--connections", "128"), ratios},
		{"proxy-connections", "Proxied connections, one request each", connectionRate, withCeiling("cps", "--connections", "128"), ratios},
		{
			"proxy-bulk", "Proxied 16 MiB replies, 4 connections", throughput,
			proxies("rr", "--connections", "4", "--http-size", "16MiB"), []ratio{{of: "xdptcp", over: peers}},
		},
	}
}
