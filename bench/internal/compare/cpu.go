package main

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"
)

// clockTick is the unit of /proc/PID/stat on every architecture that Go has.
const clockTick = 10 * time.Millisecond

// cpuTime is what a server has used. On a veth the kernel's share includes the
// receiving of what the server sends, and leaves out that of what it is sent.
type cpuTime struct{ User, Kernel time.Duration }

func (t cpuTime) total() time.Duration { return t.User + t.Kernel }

// familyTime returns the CPU time of this process and its running children.
func familyTime() (sum cpuTime) {
	const parent, user, kernel = 1, 11, 12 // counted after the name (proc_pid_stat(5))
	self := strconv.Itoa(os.Getpid())
	files, _ := filepath.Glob("/proc/[0-9]*/stat") // the pattern is valid
	for _, file := range files {
		text, _ := os.ReadFile(file) // nothing, if the process has ended
		fields := strings.Fields(string(text[bytes.LastIndexByte(text, ')')+1:]))
		if len(fields) > kernel && (fields[parent] == self || file == "/proc/"+self+"/stat") {
			var u, k int64
			_, _ = fmt.Sscan(fields[user]+" "+fields[kernel], &u, &k) // they are numbers
			sum = cpuTime{sum.User + time.Duration(u)*clockTick, sum.Kernel + time.Duration(k)*clockTick}
		}
	}
	return sum
}
