package guesttest

import (
	"io"
	"os"
	"regexp"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// kernelFault goes by text, as drivers also log ordinary events as warnings.
var kernelFault = regexp.MustCompile(`WARNING:|BUG[: ]|Oops|Call Trace:|general protection|Failed to disable zero-copy|` +
	`NETDEV WATCHDOG|Tx Unit Hang|TX timeout|unregister_netdevice: waiting`)

// reporter is the part of a test that watchKernel needs.
type reporter interface {
	Cleanup(func())
	Errorf(format string, args ...any)
	Failed() bool
	Logf(format string, args ...any)
}

// watchKernel fails the test if the kernel logs a fault before it ends, and
// shows the kernel's log if it fails for any reason.
func watchKernel(t reporter) {
	fd, err := unix.Open("/dev/kmsg", unix.O_RDONLY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err == nil {
		_, err = unix.Seek(fd, 0, io.SeekEnd)
	}
	if err != nil {
		t.Errorf("open the kernel's log: %v", err)
		return
	}
	t.Cleanup(func() {
		defer unix.Close(fd)
		log, err := readKernelLog(fd)
		if err != nil {
			t.Errorf("read the kernel's log: %v", err)
		}
		if kernelFault.MatchString(log) {
			t.Errorf("the kernel reported a fault:\n%s", log)
		} else if t.Failed() {
			t.Logf("the kernel logged:\n%s", log)
		}
	})
}

func readKernelLog(fd int) (string, error) {
	var log strings.Builder
	record := make([]byte, 8192)
	for {
		n, err := unix.Read(fd, record)
		if err == unix.EAGAIN {
			return log.String(), nil
		} else if err != nil { // EPIPE if records were overwritten
			return log.String(), err
		}
		_, text, _ := strings.Cut(string(record[:n]), ";")
		text, _, _ = strings.Cut(text, "\n")
		log.WriteString(text + "\n")
	}
}

// excused is a test whose errors are only noted.
type excused struct {
	*testing.T
	failed bool
}

func (e *excused) Errorf(string, ...any) { e.failed = true }

func TestRigNoticesKernelFaults(t *testing.T) {
	needGuest(t)
	for line, fault := range map[string]bool{
		"WARNING: only a test":                     true,
		"Oops: only a test":                        true,
		"Failed to disable zero-copy! Only a test": true,
		"NIC Link is Down, only in a test":         false,
	} {
		var e excused
		t.Run(line, func(t *testing.T) {
			e.T = t
			watchKernel(&e)
			must(t, os.WriteFile("/dev/kmsg", []byte("<7>"+line+"\n"), 0))
		})
		if e.T != nil && e.failed != fault {
			t.Errorf("%q failed the test: %t, want %t", line, e.failed, fault)
		}
	}
}
