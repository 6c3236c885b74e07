// Package labtest gives tests the networks of package lab. Where a test's
// needs aren't met it is skipped, unless CI=true, when it fails.
package labtest

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"testing"

	"github.com/xdptcp/xdptcp/internal/rig/lab"
)

// Need requires root and the named programs.
func Need(t testing.TB, programs ...string) {
	t.Helper()
	if os.Geteuid() != 0 {
		unmet(t, "needs root; run make test")
	}
	for _, program := range programs {
		if _, err := exec.LookPath(program); err != nil {
			unmet(t, "needs "+program+"; install it")
		}
	}
}

// HasLinux reports whether the kernel is of that version or later.
func HasLinux(major, minor int) bool {
	release, _ := os.ReadFile("/proc/sys/kernel/osrelease")
	version := make([]int, 2)
	_, _ = fmt.Sscanf(string(release), "%d.%d", &version[0], &version[1]) // what is not Linux has none
	return slices.Compare(version, []int{major, minor}) >= 0
}

// NeedLinux skips a test of what an older kernel lacks, also in CI.
func NeedLinux(t testing.TB, major, minor int) {
	t.Helper()
	if !HasLinux(major, minor) {
		t.Skipf("needs Linux %d.%d", major, minor)
	}
}

func unmet(t testing.TB, reason string) {
	t.Helper()
	if os.Getenv("CI") == "true" {
		t.Fatal(reason)
	}
	// Without -v, go test doesn't show why a test was skipped.
	fmt.Fprintf(os.Stderr, "SKIPPED %s: %s\n", t.Name(), reason)
	t.Skip(reason)
}

// Namespace returns an empty namespace that is closed when the test ends.
func Namespace(t testing.TB) *lab.Namespace {
	t.Helper()
	return build(t, lab.NewNamespace)
}

// Pair returns two linked hosts that are closed when the test ends.
func Pair(t testing.TB, opts lab.Options) *lab.Pair {
	t.Helper()
	return build(t, func() (*lab.Pair, error) { return lab.NewPair(opts) })
}

// Routed returns a routed network that is closed when the test ends. A test
// that sets loss or a black hole also calls Need(t, "nft").
func Routed(t testing.TB, opts lab.Options) *lab.Routed {
	t.Helper()
	return build(t, func() (*lab.Routed, error) { return lab.NewRouted(opts) })
}

// Relayed returns a network with real delay that is closed when the test ends.
func Relayed(t testing.TB) *lab.Relayed {
	t.Helper()
	return build(t, lab.NewRelayed)
}

func build[N interface{ Close() }](t testing.TB, create func() (N, error)) N {
	t.Helper()
	Need(t)
	network, err := create()
	if errors.Is(err, os.ErrPermission) {
		unmet(t, err.Error())
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(network.Close)
	return network
}
