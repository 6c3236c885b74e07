package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/xdptcp/xdptcp/internal/rig/lab"
)

const (
	backendPort = "8080"
	startWithin = 20 * time.Second
)

// testbed is two hosts: namespaces on a veth pair, or this machine and another.
type testbed struct {
	*options
	pair *lab.Pair // nil between machines
	self string
	port uint16 // new for each run, so that none meets another's TIME-WAIT
}

func newTestbed(o *options) (t *testbed, err error) {
	t = &testbed{options: o, port: 9000}
	if t.self, err = os.Executable(); err != nil {
		return nil, err
	}
	if o.xdptcp, err = filepath.Abs(o.xdptcp); err != nil {
		return nil, err
	}
	if o.iface != "" {
		if !o.target.IsValid() || o.remote == "" || o.remoteIface == "" || len(o.locals) == 0 {
			return nil, errors.New("-iface needs the other machine too: give -target, -remote, -remote-iface and -local")
		}
		return t, nil
	}
	if t.pair, err = lab.NewPair(lab.Options{}); err != nil {
		return nil, err
	}
	if err := t.preparePair(); err != nil {
		t.close()
		return nil, err
	}
	return t, nil
}

func (t *testbed) preparePair() error {
	server, client := t.pair.Server, t.pair.Client
	t.iface, t.remoteIface, t.target = client.Interface, server.Interface, server.IPv4
	t.locals = []string{client.IPv4.String()}
	for ip := client.IPv4.Next(); len(t.locals) < 4; ip = ip.Next() {
		addr := &netlink.Addr{IPNet: &net.IPNet{IP: ip.AsSlice(), Mask: net.CIDRMask(24, 32)}}
		if err := client.Netlink.AddrAdd(client.Link(), addr); err != nil {
			return err
		}
		t.locals = append(t.locals, ip.String())
	}
	// The kernel peers must not be short of ports or queue space.
	for name, value := range map[string]string{
		"net.core.somaxconn": "65535", "net.ipv4.tcp_max_syn_backlog": "65535",
		"net.ipv4.ip_local_port_range": "32768 65535", "net.ipv4.tcp_tw_reuse": "1",
		// With next to no TIME-WAIT, a proxy's connect never has to search for a port.
		"net.ipv4.tcp_max_tw_buckets": "1024",
	} {
		if err := server.Sysctl(name, value); err != nil {
			return err
		}
	}
	// Nor pay for pacing, if the machine's default is BBR. A namespace may be
	// refused CUBIC as its default, but never Reno.
	for _, h := range []*lab.Host{server, client} {
		if h.Sysctl("net.ipv4.tcp_congestion_control", "cubic") != nil {
			if err := h.Sysctl("net.ipv4.tcp_congestion_control", "reno"); err != nil {
				return err
			}
		}
	}
	return nil
}

func (t *testbed) close() {
	if t.pair != nil {
		t.pair.Close()
	}
}

func (t *testbed) address() string { return netip.AddrPortFrom(t.target, t.port).String() }

type process interface {
	Start() error
	Wait() error
}

// command prepares a program on one CPU of the server or the client. A busy
// program, which needs two, gets both.
func (t *testbed) command(ctx context.Context, onServer bool, args ...string) (*exec.Cmd, process) {
	cpus := strconv.Itoa(t.clientCPU)
	if onServer && slices.Contains(args, busyRole) {
		cpus += "," + strconv.Itoa(t.serverCPU)
	} else if onServer {
		cpus = strconv.Itoa(t.serverCPU)
	}
	args = append(words("taskset", "-c", cpus), args...)
	if t.pair == nil {
		if onServer {
			args = append(strings.Fields(t.remote), args...)
		}
		cmd := exec.CommandContext(ctx, args[0], args[1:]...)
		return cmd, cmd
	}
	host := t.pair.Client
	if onServer {
		host = t.pair.Server
	}
	p := host.Command(ctx, args[0], args[1:]...)
	return p.Cmd, p
}

func (t *testbed) output(ctx context.Context, args ...string) ([]byte, error) {
	var stdout, stderr bytes.Buffer
	cmd, p := t.command(ctx, false, args...)
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	err := p.Start()
	if err == nil {
		err = p.Wait()
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w: %s", args[0], err, stderr.Bytes())
	}
	return stdout.Bytes(), nil
}

// baselineRole returns how the baseline plays one of our roles, or nil if it cannot.
func (t *testbed) baselineRole(role []string) []string {
	if t.baseline == "" || role == nil {
		return nil
	}
	if strings.HasPrefix(role[0], "xdptcp") {
		return role
	}
	if _, err := os.Stat(earlierCompare(t.baseline)); err == nil && role[0] == "library" {
		return append(words("earlier-library"), role[1:]...)
	}
	return nil
}

// play runs the rounds, in an order that reverses each time so that drift
// favours nobody.
func (t *testbed) play(ctx context.Context, s scenario) (*outcome, error) {
	if first, role := s.contenders[0], t.baselineRole(s.contenders[0].server); role != nil {
		s.contenders = append(s.contenders, contender{"baseline", role, first.load})
		for figure := range s.figures {
			s.ratios = append(slices.Clip(s.ratios), ratio{first.name, words("baseline"), figure})
		}
	}
	s.contenders = slices.DeleteFunc(s.contenders, func(c contender) bool { return !t.contenders.MatchString(c.name) })
	out, order := &outcome{s, map[string][]*result{}}, slices.Clone(s.contenders)
	for range t.rounds {
		for _, c := range order {
			r, err := t.runOnce(ctx, s.name, c)
			if err != nil {
				return nil, fmt.Errorf("%s: %w", c.name, err)
			}
			out.results[c.name] = append(out.results[c.name], r)
		}
		slices.Reverse(order)
	}
	return out, nil
}

func (t *testbed) runOnce(ctx context.Context, scenario string, c contender) (r *result, err error) {
	ctx, cancel := context.WithTimeout(ctx, t.duration+2*startWithin)
	defer cancel()
	if c.server == nil {
		return c.load(ctx, t)
	}
	t.port++
	binary := t.xdptcp
	if c.name == "baseline" {
		binary = t.baseline
	}
	var log bytes.Buffer
	cmd, server := t.command(ctx, true, append(words(t.self, "serve", "-xdptcp", binary, "-iface", t.remoteIface,
		"-listen", t.address(), "-backend", net.JoinHostPort(t.locals[0], backendPort)), c.server...)...)
	cmd.Stderr, cmd.WaitDelay = &log, time.Second
	ask, inErr := cmd.StdinPipe()
	answers, outErr := cmd.StdoutPipe()
	if err := errors.Join(inErr, outErr); err != nil {
		return nil, err
	}
	if err := server.Start(); err != nil {
		return nil, err
	}
	if err = t.awaitServer(ctx); err == nil {
		stopPerf := t.startPerf(ctx, scenario+"-"+c.name)
		r, err = t.timeServer(ctx, c.load, ask, json.NewDecoder(answers))
		err = errors.Join(err, stopPerf())
	}
	ask.Close()
	if err = errors.Join(err, server.Wait()); err != nil {
		return nil, fmt.Errorf("%w\nthe server said: %s", err, log.Bytes())
	}
	return r, nil
}

// timeServer runs a load, and adds the CPU time that it cost the server.
func (t *testbed) timeServer(ctx context.Context, l load, ask io.Writer, answers *json.Decoder) (*result, error) {
	read := func(used *cpuTime) error {
		_, err := fmt.Fprintln(ask)
		return errors.Join(err, answers.Decode(used))
	}
	var before, after cpuTime
	if err := read(&before); err != nil {
		return nil, err
	}
	r, err := l(ctx, t)
	if err == nil {
		err = read(&after)
		r.server = cpuTime{after.User - before.User, after.Kernel - before.Kernel}
	}
	return r, err
}

func (t *testbed) awaitServer(ctx context.Context) error {
	dial := new(net.Dialer).DialContext
	if t.pair != nil {
		dial = t.pair.Client.DialContext
	}
	for end := time.Now().Add(startWithin); ; time.Sleep(10 * time.Millisecond) {
		attempt, cancel := context.WithTimeout(ctx, 200*time.Millisecond)
		c, err := dial(attempt, "tcp", t.address())
		if cancel(); err == nil {
			return c.Close()
		}
		if errors.Is(err, syscall.ECONNRESET) { // a proxy whose backend is not there yet
			return nil
		}
		if time.Now().After(end) || ctx.Err() != nil {
			return fmt.Errorf("the server did not start: %w", err)
		}
	}
}

func (t *testbed) startPerf(ctx context.Context, name string) (stop func() error) {
	if t.perf == "" {
		return func() error { return nil }
	}
	cmd := exec.CommandContext(ctx, "perf", "record", "-q", "-a", "--sample-cpu", "-o", filepath.Join(t.perf, name+".data"))
	err := cmd.Start()
	return func() error {
		if err == nil {
			err = cmd.Process.Signal(os.Interrupt)
			_ = cmd.Wait() // perf ends by the signal
		}
		return err
	}
}
