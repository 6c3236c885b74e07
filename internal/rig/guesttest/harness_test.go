package guesttest

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/lab"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// needGuest skips a test outside the guest. Inside, whatever is missing fails it.
func needGuest(t *testing.T) {
	t.Helper()
	if os.Getenv("XDPTCP_GUEST") != "true" {
		t.Skip("needs the guest's NICs and kernel; run make test-vm")
	}
}

// long leaves a test to the full form.
func long(t *testing.T) {
	t.Helper()
	if testing.Short() {
		t.Skip("not in the short form; run make test-vm")
	}
}

// oldKernel reports whether the kernel is bookworm's, where neither driver has zero-copy.
func oldKernel(t *testing.T) bool {
	t.Helper()
	var name unix.Utsname
	must(t, unix.Uname(&name))
	version := make([]int, 2)
	_, err := fmt.Sscanf(unix.ByteSliceToString(name.Release[:]), "%d.%d", &version[0], &version[1])
	must(t, err)
	return slices.Compare(version, []int{6, 1}) <= 0
}

// eventually polls slowly, to leave the emulated CPUs to what it waits for.
func eventually(t *testing.T, what string, ok func() bool) {
	t.Helper()
	for end := time.Now().Add(enginetest.Patience); !ok(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(end) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

// run runs a command, which is split at spaces and must succeed, and returns its output.
func run(t *testing.T, ns *lab.Namespace, format string, args ...any) string {
	t.Helper()
	words := strings.Fields(fmt.Sprintf(format, args...))
	out, err := ns.Run(words[0], words[1:]...)
	must(t, err)
	return out
}

// needZeroCopy skips a test on the old kernel.
func needZeroCopy(t *testing.T) {
	t.Helper()
	if needGuest(t); oldKernel(t) {
		t.Skip("neither driver has zero-copy on this kernel")
	}
}

func wantText(t *testing.T, what, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("%s lacks %q:\n%s", what, part, text)
		}
	}
}
