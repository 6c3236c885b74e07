package hosttest

import (
	"bufio"
	"cmp"
	"errors"
	"flag"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/lab"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
)

// With this variable set to an interface, the test binary runs an engine there
// that echoes on echoPort and to each address among its arguments.
const childInterface = "XDPTCP_HOST_TEST_INTERFACE"

func TestMain(m *testing.M) {
	if name := os.Getenv(childInterface); name != "" {
		fmt.Println(runChild(name, os.Args[1:]))
		os.Exit(1)
	}
	// Most of these tests wait for timers, so more than one for each CPU can run.
	_ = flag.Set("test.parallel", "16") // the flag exists, and the command line overrides it
	m.Run()
}

func runChild(name string, targets []string) error {
	if err := unix.Setrlimit(unix.RLIMIT_MEMLOCK, &unix.Rlimit{Cur: 8 << 20, Max: 8 << 20}); err != nil {
		return err
	}
	e, err := engine.Open(engine.Config{Interface: name})
	if err != nil {
		return err
	}
	_, err = e.Serve("tcp", fmt.Sprint(":", echoPort), enginetest.Echo)
	for _, to := range targets {
		w, dialled := e.Workers()[0], make(chan error, 1)
		_ = w.Do(func() {
			_, err := w.Dial(netip.MustParseAddrPort(to), enginetest.Echo(w), engine.DialOptions{})
			dialled <- err
		})
		err = cmp.Or(err, <-dialled)
	}
	if err != nil {
		return err
	}
	fmt.Println("ready, workers:", len(e.Workers()))
	<-e.Done()
	return e.Err()
}

func child(t *testing.T, h *lab.Host, targets ...string) *lab.Process {
	// Through /proc, so that another user needs no way into the build folder.
	p := h.Command(t.Context(), "/proc/self/exe", targets...)
	p.Cmd.Env, p.Cmd.Stderr = []string{childInterface + "=" + h.Interface}, os.Stderr
	return p
}

// firstLine starts a child and returns what it has to say.
func firstLine(t *testing.T, p *lab.Process) string {
	t.Helper()
	r, w, err := os.Pipe()
	must(t, err)
	t.Cleanup(func() { r.Close() })
	p.Cmd.Stdout = w
	must(t, errors.Join(p.Start(), w.Close(), r.SetDeadline(time.Now().Add(enginetest.Patience))))
	t.Cleanup(p.Kill)
	line, err := bufio.NewReader(r).ReadString('\n')
	must(t, err)
	return line
}

func startChild(t *testing.T, p *lab.Process) *lab.Process {
	t.Helper()
	if line := firstLine(t, p); !strings.HasPrefix(line, "ready") {
		t.Fatal(line)
	}
	return p
}

func TestStoppedForFiveSeconds(t *testing.T) {
	t.Parallel()
	pair := wire(t, fourQueues)
	ln, addr := listenKernel(t, pair.Client, pair.Client.IPv4)
	p := startChild(t, child(t, pair.Server, addr.String()))
	transfers := []*transfer{startTransfer(t, accept(t, ln)), startTransfer(t, dialKernel(t, pair.Client, pair.Server.IPv4, echoPort))}
	must(t, p.Signal(unix.SIGSTOP))
	// Their SYNs are repeated, each time on a new queue.
	waiting := make(chan struct{})
	go func() { defer close(waiting); acceptMany(t, pair, lanes) }()
	time.Sleep(5 * time.Second)
	must(t, p.Signal(unix.SIGCONT))
	await(t, "the clients that came meanwhile", waiting)
	for _, x := range transfers {
		x.finish()
	}
}

// hostState describes all that the engine could have changed.
func hostState(t *testing.T, h *lab.Host) string {
	link, err := h.Netlink.LinkByIndex(h.Index)
	must(t, err)
	addrs, err := h.Netlink.AddrList(nil, netlink.FAMILY_ALL)
	must(t, err)
	routes, err := h.Netlink.RouteListFiltered(netlink.FAMILY_ALL, &netlink.Route{}, netlink.RT_FILTER_TABLE)
	must(t, err)
	neighbours, err := h.Netlink.NeighList(h.Index, netlink.FAMILY_ALL)
	must(t, err)
	lasting := slices.DeleteFunc(neighbours, func(n netlink.Neigh) bool {
		return n.State&netlink.NUD_PERMANENT == 0 && n.Flags&netlink.NTF_EXT_LEARNED == 0 && n.FlagsExt == 0
	})
	a := link.Attrs()
	return fmt.Sprintln(a.RawFlags, a.MTU, a.Promisc, a.Xdp.ProgId, addrs, routes, lasting)
}

func TestKillAndRestart(t *testing.T) {
	t.Parallel()
	restarts := 100
	if testing.Short() {
		restarts = 5
	}
	pair := labtest.Pair(t, lab.Options{Queues: 2})
	before := hostState(t, pair.Server)
	ln, addr := listenKernel(t, pair.Client, pair.Client.IPv4)
	p := startChild(t, child(t, pair.Server, addr.String()))
	for range restarts {
		old := []net.Conn{accept(t, ln), dialKernel(t, pair.Client, pair.Server.IPv4, echoPort)}
		for _, c := range old {
			must(t, ping(c))
		}
		must(t, p.Signal(unix.SIGKILL)) // without waiting for its end
		p = startChild(t, child(t, pair.Server, addr.String()))
		for _, c := range old {
			wantErrno(t, ping(c), unix.ECONNRESET)
			c.Close()
		}
	}
	p.Kill()
	enginetest.Eventually(t, "the host is as before", func() bool { return hostState(t, pair.Server) == before })
	kernel, err := pair.Server.Listen("tcp", fmt.Sprint(":", echoPort))
	must(t, err)
	defer kernel.Close()
	dialKernel(t, pair.Client, pair.Server.IPv4, echoPort)
}

func TestCapabilities(t *testing.T) {
	t.Parallel()
	names := map[uintptr]string{
		unix.CAP_NET_RAW: "CAP_NET_RAW", unix.CAP_NET_ADMIN: "CAP_NET_ADMIN", unix.CAP_BPF: "CAP_BPF",
		unix.CAP_NET_BIND_SERVICE: "CAP_NET_BIND_SERVICE", // echoPort is below 1024
	}
	if !labtest.HasLinux(5, 18) {
		names[unix.CAP_PERFMON] = "CAP_PERFMON"
	}
	allBut := func(p *lab.Process, missing string) *lab.Process {
		const user = 65533
		p.Cmd.SysProcAttr.Credential, p.Cmd.Dir = &syscall.Credential{Uid: user, Gid: user}, "/"
		for capability, name := range names {
			if name != missing {
				p.Cmd.SysProcAttr.AmbientCaps = append(p.Cmd.SysProcAttr.AmbientCaps, capability)
			}
		}
		return p
	}
	for _, name := range names {
		if line := firstLine(t, allBut(child(t, labtest.Pair(t, fourQueues).Server), name)); !strings.Contains(line, name) {
			t.Errorf("without %s: %s", name, line)
		}
	}
	// Without CAP_IPC_LOCK, four queues must share the child's memlock limit.
	pair := wire(t, fourQueues)
	ln, addr := listenKernel(t, pair.Client, pair.Client.IPv4)
	startChild(t, allBut(child(t, pair.Server, addr.String()), ""))
	enginetest.VerifyEcho(t, accept(t, ln), 256<<10)
	enginetest.VerifyEcho(t, dialKernel(t, pair.Client, pair.Server.IPv4, echoPort), 256<<10)
}

func TestDefaultCPUsKeepToTheAffinity(t *testing.T) {
	t.Parallel()
	labtest.Need(t, "taskset")
	self, err := os.Executable()
	must(t, err)
	h := labtest.Pair(t, fourQueues).Server
	p := h.Command(t.Context(), "taskset", "-c", fmt.Sprint(cpus(t, 2)[1]), self)
	p.Cmd.Env = child(t, h).Cmd.Env
	if line := firstLine(t, p); line != "ready, workers: 1\n" {
		t.Error(line)
	}
}
