package main

import (
	"context"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
)

// kvScenarios have redis-benchmark drive examples/kv, and the same code on gnet. The
// client is on kernel sockets and is the limit, so the CPU time tells more than the rate.
func kvScenarios() []scenario {
	servers := func(l load) []contender {
		return []contender{{"xdptcp", words("kv", "xdptcp"), l}, {"gnet", words("kv", "gnet"), l}}
	}
	ratios := []ratio{{of: "xdptcp", over: words("gnet")}, {of: "xdptcp", over: words("gnet"), figure: 2}}
	return []scenario{
		{"kv", "Key-value SET and GET, 50 connections", requestRate, servers(redisBenchmark(1, 100_000)), ratios},
		{"kv-pipelined", "Key-value SET and GET, 16 in a pipeline", requestRate, servers(redisBenchmark(16, 1_000_000)), ratios},
	}
}

func serveKV(ctx context.Context, s *server) error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	if s.args[0] == "gnet" {
		return execute(ctx, filepath.Join(filepath.Dir(self), "compare-gnet-kv"), s.listen.String())
	}
	return execute(ctx, filepath.Join(filepath.Dir(self), "compare-kv"), "-iface", s.iface, "-listen", s.listen.String())
}

var redisRates = regexp.MustCompile(`(?s)"SET","([\d.]+)".*"GET","([\d.]+)"`)

// redisBenchmark sends as many SETs and then GETs. The tool cannot run for a given
// time, so it gets a number of requests for each second.
func redisBenchmark(pipeline int, perSecond float64) load {
	return func(ctx context.Context, t *testbed) (*result, error) {
		each := max(int(perSecond*t.duration.Seconds()/2), 1)
		out, err := t.output(ctx, "redis-benchmark", "-h", t.target.String(), "-p", strconv.Itoa(int(t.port)), "--csv",
			"-t", "set,get", "-c", "50", "-d", "64", "-r", "10000", "-P", strconv.Itoa(pipeline), "-n", strconv.Itoa(each))
		if err != nil {
			return nil, err
		}
		var sets, gets float64
		err = scan(out, redisRates, &sets, &gets)
		r := new(result)
		r.Requests, r.Rates.Requests = 2*uint64(each), 2/(1/sets+1/gets)
		return r, err
	}
}
