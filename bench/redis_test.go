package bench

import (
	"bufio"
	"fmt"
	"testing"

	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
)

func TestRequestsAreThoseThatRedisCounted(t *testing.T) {
	labtest.Need(t, "redis-server")
	r := newRig(t)
	r.must(r.Server.Command(t.Context(), "redis-server", "--save", "", "--protected-mode", "no", "--dir", t.TempDir()).Start())
	targets := r.on(6379)
	enginetest.Eventually(t, "Redis listens", func() bool {
		c, err := r.Client.Dial("tcp", targets[0].String())
		return err == nil && c.Close() == nil
	})
	c, err := r.Client.Dial("tcp", targets[0].String())
	r.must(err)
	defer c.Close()
	for name, cfg := range map[string]Config{
		"pipelined": {Pipeline: 16}, "replaced": {Pipeline: 4, PerConnection: 50}, "cps": {Mode: CPS, Rate: 500},
	} {
		cfg.Targets, cfg.Connections, cfg.Duration = targets, 8, moment
		cfg.Requests = []Request{{Raw: fmt.Appendf(nil, "INCR %s\r\n", name), ReplyPrefix: []byte(":"), ReplyDelimiter: []byte("\r\n")}}
		result := r.run(cfg)
		fmt.Fprintf(c, "INCRBY %s 0\r\n", name)
		if got, err := bufio.NewReader(c).ReadString('\n'); got != fmt.Sprintf(":%d\r\n", result.Requests) {
			t.Errorf("%s: counted %d requests, and Redis %q (%v)", name, result.Requests, got, err)
		}
	}
}
