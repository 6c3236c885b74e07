package main

import (
	"context"
	"fmt"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
)

// loopScenarios time a worker's whole turn with no kernel in the way. The handlers
// of serve belong to the command, so a benchmark of its own does the work.
func loopScenarios() []scenario {
	figures := []figure{{"ns busy/request", func(r *result) float64 { return r.busy }}, requestsASecond}
	return []scenario{{
		"loop", "The worker loop on the in-memory link, 128 connections", figures,
		[]contender{{"serve", nil, loop("serve")}, {"proxy", nil, loop("proxy")}}, nil,
	}}
}

var loopFigures = regexp.MustCompile(`([\d.]+) busy-ns/request\s+([\d.]+) requests/s`)

func loop(name string) load {
	return func(ctx context.Context, t *testbed) (*result, error) {
		out, err := exec.CommandContext(ctx, filepath.Join(filepath.Dir(t.self), "compare-loop"),
			"-test.run", "^$", "-test.bench", "WorkerLoop/"+name, "-test.benchtime", "1x", "-loop-for", t.duration.String(),
			"-loop-server-cpu", strconv.Itoa(t.serverCPU), "-loop-client-cpu", strconv.Itoa(t.clientCPU)).CombinedOutput()
		if err != nil {
			return nil, fmt.Errorf("%w: %s", err, out)
		}
		r := new(result)
		return r, scan(out, loopFigures, &r.busy, &r.Rates.Requests)
	}
}
