package lab_test

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/internal/rig/labtest"
)

func TestDoLeavesNoThreadInside(t *testing.T) {
	n := labtest.Namespace(t)
	home, err := os.Readlink("/proc/self/ns/net")
	check(t, err)
	var wg sync.WaitGroup
	for i := range 200 {
		wg.Go(func() {
			err := n.Do(func() error {
				here, _ := os.Readlink("/proc/thread-self/ns/net")
				if main, _ := os.Readlink("/proc/self/ns/net"); here == home || main != home {
					t.Errorf("running in %s with the main thread in %s; home is %s", here, main, home)
				}
				if i%2 == 0 {
					runtime.Goexit()
				}
				return os.ErrInvalid
			})
			if i%2 == 0 || !errors.Is(err, os.ErrInvalid) {
				t.Errorf("call %d returned %v", i, err)
			}
		})
	}
	wg.Wait()
	threads, err := filepath.Glob("/proc/self/task/*/ns/net")
	check(t, err)
	for _, thread := range threads {
		if got, err := os.Readlink(thread); err == nil && got != home {
			t.Errorf("%s is left in %s", thread, got)
		}
	}
}

func TestProgramsRunInsideUntilClose(t *testing.T) {
	n := labtest.Namespace(t)
	check(t, n.Sysctl("net.ipv4.ip_default_ttl", "33"))
	out, err := n.Run("cat", "/proc/sys/net/ipv4/ip_default_ttl")
	if err != nil || out != "33\n" {
		t.Errorf("the program saw TTL %q, %v", out, err)
	}
	if _, err := n.Run("sh", "-c", "echo oops; false"); err == nil || !strings.Contains(err.Error(), `"oops"`) {
		t.Errorf("a failing program gave %v", err)
	}
	if n.Command(t.Context(), "/no/such/program").Start() == nil {
		t.Error("a missing program started")
	}

	p := n.Command(t.Context(), "sleep", "60")
	check(t, p.Start())
	n.Close()
	if err := p.Wait(); err == nil || !strings.Contains(err.Error(), "killed") {
		t.Errorf("after Close the program ended with %v", err)
	}
	if err := n.Do(func() error { return nil }); !errors.Is(err, os.ErrClosed) {
		t.Errorf("Do after Close gave %v", err)
	}
}

func TestProgramsDieWithTheirParent(t *testing.T) {
	if os.Getenv("LAB_TEST_PARENT") != "" {
		p := labtest.Namespace(t).Command(t.Context(), "sleep", "60")
		p.Cmd.Stdout = os.Stdout
		check(t, p.Start())
		fmt.Println("started")
		check(t, p.Wait())
		return
	}
	labtest.Namespace(t)
	r, w, err := os.Pipe()
	check(t, err)
	defer r.Close()
	parent := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$")
	parent.Env, parent.Stdout = append(os.Environ(), "LAB_TEST_PARENT=1"), w
	check(t, errors.Join(parent.Start(), w.Close(), r.SetDeadline(time.Now().Add(30*time.Second))))
	if line, err := bufio.NewReader(r).ReadString('\n'); line != "started\n" {
		t.Fatalf("the parent said %q, %v", line, err)
	}
	check(t, parent.Process.Kill())
	_ = parent.Wait()
	if _, err := io.ReadAll(r); err != nil {
		t.Errorf("the program still holds its output open: %v", err)
	}
}

func TestRefusesWhatWouldReachOutside(t *testing.T) {
	n := labtest.Namespace(t)
	if err := n.Sysctl("nosuch.setting", "1"); err == nil || !strings.Contains(err.Error(), "whole machine") {
		t.Errorf("a machine-wide sysctl gave %v", err)
	}
	if _, err := n.Dial("tcp", "localhost:80"); err == nil || !strings.Contains(err.Error(), "no name service") {
		t.Errorf("dialling a name gave %v", err)
	}
}
