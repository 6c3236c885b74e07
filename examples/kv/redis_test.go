//go:build linux && !xdptcp_portable

package main

import (
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/lab"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
)

const asProgram = "KV_TEST_AS_PROGRAM"

func TestMain(m *testing.M) {
	if os.Getenv(asProgram) != "" {
		main()
		return
	}
	m.Run()
}

func TestProgramServesRedisTools(t *testing.T) {
	if testing.Short() {
		t.Skip("megabytes are slow under the race detector")
	}
	labtest.Need(t, "redis-benchmark", "redis-cli")
	t.Parallel()
	pair, log := labtest.Pair(t, lab.Options{Queues: 2}), new(labtest.Output)
	program := pair.Server.Command(t.Context(), os.Args[0], "-iface", pair.Server.Interface)
	program.Cmd.Env, program.Cmd.Stderr = append(os.Environ(), asProgram+"=1"), log
	if err := program.Start(); err != nil {
		t.Fatal(err)
	}
	enginetest.Eventually(t, "it listens", func() bool { return log.String() != "" })

	for from, host := range map[*lab.Host]string{pair.Client: pair.Server.IPv4.String(), pair.Server: "127.0.0.1"} {
		run := func(tool, args string) string {
			out, err := from.Run(tool, append([]string{"-h", host}, strings.Fields(args)...)...)
			if err != nil || strings.Contains(out, "WARNING") {
				t.Fatalf("%s -h %s %s: %v\n%s%s", tool, host, args, err, out, log)
			}
			return out
		}
		run("redis-benchmark", "-q -c 8 -n 400 -t ping,set,get,incr -d 2000")
		run("redis-benchmark", "-q -c 8 -n 1600 -t set,get,incr -P 100 -d 2000")
		run("redis-benchmark", "-q -c 2 -n 4 -t set,get -d 6000000")
		if got := run("redis-cli", "get key:__rand_int__"); len(strings.TrimSpace(got)) != 6_000_000 {
			t.Errorf("the value has %d bytes", len(got))
		}
		if got := run("redis-cli", "get counter:__rand_int__") + run("redis-cli", "del counter:__rand_int__"); got != "2000\n1\n" {
			t.Errorf("the counter and its deletion gave %q", got)
		}
	}
	if err := program.Signal(syscall.SIGTERM); err != nil {
		t.Fatal(err)
	}
	if err := program.Wait(); err != nil {
		t.Errorf("%v\n%s", err, log)
	}
}
