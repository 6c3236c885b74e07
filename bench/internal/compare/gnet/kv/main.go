// Command kv is examples/kv on gnet, with one loop. The other files here are links to
// that example's, so only the way to the network differs.
package main

import (
	"fmt"
	"os"

	"github.com/panjf2000/gnet/v2"
	"github.com/panjf2000/gnet/v2/pkg/logging"
)

type server struct {
	gnet.BuiltinEventEngine
	interpreter
}

func (s *server) OnTraffic(c gnet.Conn) gnet.Action {
	for c.InboundBuffered() > 0 {
		data, _ := c.Peek(-1) // all that there is, which cannot fail
		consumed, replies, last := s.run(data)
		if consumed == 0 {
			break
		}
		if _, err := c.Write(replies); err != nil || last {
			return gnet.Close
		}
		_, _ = c.Discard(consumed) // no more than was peeked
	}
	return gnet.None
}

func main() {
	if len(os.Args) != 2 {
		fmt.Fprintln(os.Stderr, "usage: kv ADDRESS")
		os.Exit(2)
	}
	err := gnet.Run(&server{interpreter: interpreter{db: newDatabase()}}, "tcp://"+os.Args[1],
		gnet.WithNumEventLoop(1), gnet.WithReusePort(true), gnet.WithLogLevel(logging.ErrorLevel))
	fmt.Fprintln(os.Stderr, "gnet:", err)
	os.Exit(1)
}
