// Package systemd tells the service manager how the process is doing, as
// sd_notify(3) does.
package systemd

import (
	"fmt"
	"net"
	"os"
	"time"
)

// State is a message to the service manager.
type State string

// The states. Ready also ends Reloading.
const (
	Ready     State = "READY=1"
	Reloading State = "RELOADING=1"
	Stopping  State = "STOPPING=1"
)

// MainProcess says that another process, which is ready, is the service from now on.
func MainProcess(pid int) State { return State(fmt.Sprintf("MAINPID=%d\n%s", pid, Ready)) }

// Notify sends the state. It does nothing unless a service manager asked for it.
func Notify(state State) error {
	path := os.Getenv("NOTIFY_SOCKET")
	if path == "" {
		return nil
	}
	c, err := net.Dial("unixgram", path)
	if err == nil {
		defer c.Close()
		_ = c.SetDeadline(time.Now().Add(time.Second)) // it is open
		_, err = c.Write([]byte(state))
	}
	if err != nil {
		return fmt.Errorf("cannot notify the service manager: check NOTIFY_SOCKET: %w", err)
	}
	return nil
}
