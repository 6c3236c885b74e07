package main

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"regexp"
	"strconv"

	"github.com/xdptcp/xdptcp/bench"
)

// load drives the server that is running.
type load func(context.Context, *testbed) (*result, error)

// generate runs xdptcp bench. A later flag overrides the short warm-up.
func generate(args ...string) load {
	return func(ctx context.Context, t *testbed) (*result, error) {
		return t.decode(ctx, append(words(t.xdptcp, "bench", "--json", "--iface", t.iface, "--target", t.address(),
			"--ramp", warmUp.String(), "--duration", t.duration.String()), args...)...)
	}
}

// decode runs a program that prints a bench.Result.
func (t *testbed) decode(ctx context.Context, args ...string) (*result, error) {
	out, err := t.output(ctx, args...)
	if err != nil {
		return nil, err
	}
	r := new(result)
	return r, json.Unmarshal(out, r)
}

// generateWidely is generate from all the local addresses.
func generateWidely(args ...string) load {
	return func(ctx context.Context, t *testbed) (*result, error) {
		all := append([]string(nil), args...)
		for _, ip := range t.locals {
			all = append(all, "--local", ip)
		}
		return generate(all...)(ctx, t)
	}
}

func (t *testbed) wholeSeconds() string { return strconv.Itoa(max(int(t.duration.Seconds()), 1)) }

var (
	wrkFigures = regexp.MustCompile(`(?s)(\d+) requests in .*Requests/sec:\s+([\d.]+)`)
	wrkErrors  = regexp.MustCompile(`Socket errors.*|Non-2xx.*`)
)

func wrk(connections string) load {
	return func(ctx context.Context, t *testbed) (*result, error) {
		out, err := t.output(ctx, "wrk", "-t1", "-c"+connections, "-d"+t.wholeSeconds(), "http://"+t.address()+"/")
		if err != nil {
			return nil, err
		}
		if failures := wrkErrors.Find(out); failures != nil {
			return nil, fmt.Errorf("wrk: %s", failures)
		}
		r := new(result)
		return r, scan(out, wrkFigures, &r.Requests, &r.Rates.Requests)
	}
}

// scan reads the numbers that the pattern's groups find in a program's output.
func scan(out []byte, pattern *regexp.Regexp, numbers ...any) error {
	match := pattern.FindSubmatch(out)
	if match == nil {
		return fmt.Errorf("no figures in the output: %s", out)
	}
	_, err := fmt.Sscan(string(bytes.Join(match[1:], []byte(" "))), numbers...)
	return err
}

func iperf3Client(ctx context.Context, t *testbed) (*result, error) {
	out, err := t.output(ctx, "iperf3", "--json", "--reverse", "--zerocopy", "--congestion", "cubic",
		"--time", t.wholeSeconds(), "--port", strconv.Itoa(int(t.port)), "--client", t.target.String())
	if err != nil {
		return nil, err
	}
	var report struct {
		Error string
		End   struct {
			Received struct {
				Bytes int64
				Rate  float64 `json:"bits_per_second"`
			} `json:"sum_received"`
		}
	}
	if err := json.Unmarshal(out, &report); err != nil || report.Error != "" {
		return nil, fmt.Errorf("iperf3 gave no rate: %s", out)
	}
	received := report.End.Received
	return &result{Result: bench.Result{BytesReceived: received.Bytes, Rates: bench.Rates{BitsReceived: received.Rate}}}, nil
}
