// Command gnet is compare's event-loop peer: one loop, one read and one write for
// each request, and no parsing. Like the ceiling it takes each read for a request.
//
// It is a module of its own, so that users of the library do not depend on gnet.
package main

import (
	"bytes"
	"fmt"
	"os"

	"github.com/panjf2000/gnet/v2"
	"github.com/panjf2000/gnet/v2/pkg/logging"
)

type server struct {
	gnet.BuiltinEventEngine
	reply []byte
}

func (s *server) OnTraffic(c gnet.Conn) gnet.Action {
	request, _ := c.Next(-1) // all that there is, which cannot fail
	closes := bytes.Contains(request, []byte("Connection: close"))
	if _, err := c.Write(s.reply); err != nil || closes {
		return gnet.Close
	}
	return gnet.None
}

func main() {
	if len(os.Args) != 3 {
		fmt.Fprintln(os.Stderr, "usage: gnet ADDRESS REPLY")
		os.Exit(2)
	}
	// With ReusePort the loop accepts by itself, without a second goroutine.
	err := gnet.Run(&server{reply: []byte(os.Args[2])}, "tcp://"+os.Args[1],
		gnet.WithNumEventLoop(1), gnet.WithReusePort(true), gnet.WithLogLevel(logging.ErrorLevel))
	fmt.Fprintln(os.Stderr, "gnet:", err)
	os.Exit(1)
}
