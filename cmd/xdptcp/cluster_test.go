package main

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/lab"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
)

const serviceIP = "198.19.0.80"

// cluster is clients, two nodes and backends, each on its own link to a router.
type cluster struct {
	t                 *testing.T
	router            *lab.Namespace
	clients, backends *lab.Host
	nodes             [2]*lab.Host
	sources           []string
}

// startBIRD runs a shipped configuration with this network's addresses.
func startBIRD(t *testing.T, ns *lab.Namespace, name string, replacements ...string) (socket string) {
	t.Helper()
	shipped, err := os.ReadFile("../../deploy/bird/" + name)
	must(t, err)
	dir, err := os.MkdirTemp("", "bird") // a socket's path must be short
	must(t, err)
	t.Cleanup(func() { must(t, os.RemoveAll(dir)) })
	config, socket := filepath.Join(dir, name), filepath.Join(dir, "ctl")
	text := strings.NewReplacer(append(replacements, "203.0.113.80", serviceIP)...).Replace(string(shipped))
	must(t, os.WriteFile(config, []byte(text), 0o600))
	_, err = ns.Run("bird", "-p", "-c", config)
	must(t, err)
	bird := ns.Command(t.Context(), "bird", "-f", "-c", config, "-s", socket)
	must(t, bird.Start())
	t.Cleanup(bird.Kill)
	return socket
}

func newCluster(t *testing.T) *cluster {
	c := &cluster{t: t, router: labtest.Namespace(t)}
	must(t, c.router.Sysctl("net.ipv4.ip_forward", "1"))
	must(t, c.router.Sysctl("net.ipv4.fib_multipath_hash_policy", "1"))
	startBIRD(t, c.router, "router.conf", "192.0.2.0/24", "198.18.0.0/16", "192.0.2.1", "198.18.0.1")
	for subnet, host := range []**lab.Host{&c.clients, &c.nodes[0], &c.nodes[1], &c.backends} {
		gateway, h, err := lab.Connect(c.router, labtest.Namespace(t), byte(subnet), lab.Options{})
		must(t, err)
		_, lab, _ := net.ParseCIDR("198.18.0.0/15")
		must(t, h.Netlink.RouteAdd(&netlink.Route{Dst: lab, Gw: gateway.IPv4.AsSlice()}))
		// A socket's own hash would cross the veth and override the router's.
		must(t, h.Sysctl("net.core.txrehash", "0"))
		*host = h
	}
	for _, node := range c.nodes {
		lo, err := node.Netlink.LinkByName("lo")
		must(t, err)
		must(t, node.Netlink.AddrAdd(lo, &netlink.Addr{IPNet: netlink.NewIPNet(net.ParseIP(serviceIP))}))
		socket := startBIRD(t, node.Namespace, "bird.conf", "192.0.2.2", node.IPv4.String(), "192.0.2.1", node.IPv4.Prev().String())
		announce := node.Command(t.Context(), "../../deploy/bird/announce", "http://"+proxyMetrics+"/readyz", socket)
		must(t, announce.Start())
		t.Cleanup(announce.Kill)
	}
	for i := range byte(6) {
		c.sources = append(c.sources, addAddress(t, c.clients, 10+i))
	}
	for port := range uint16(3) {
		c.startBackend(8001 + port)
	}
	return c
}

// startBackend greets with its port and the node's address, and then echoes.
func (c *cluster) startBackend(port uint16) {
	ln, err := c.backends.Listen("tcp", at(c.backends.IPv4, port))
	must(c.t, err)
	c.t.Cleanup(func() { ln.Close() })
	go func() {
		for conn, err := ln.Accept(); err == nil; conn, err = ln.Accept() {
			go func() {
				defer conn.Close()
				fmt.Fprintln(conn, port, conn.RemoteAddr().(*net.TCPAddr).IP)
				_, _ = io.Copy(conn, conn)
			}()
		}
	}()
}

func (c *cluster) startNode(i int) *proxyNode {
	backends := []string{at(c.backends.IPv4, 8001), at(c.backends.IPv4, 8002), at(c.backends.IPv4, 8003)}
	backends[0], backends[i] = backends[i], backends[0]
	config := strings.Replace(route(80, "", "balance = 'maglev'", backends...), "':80'", "'"+serviceIP+":80'", 1)
	return startProxy(c.t, c.nodes[i], "drain_delay = '1m'\n"+config)
}

func (c *cluster) awaitPaths(n int) {
	c.t.Helper()
	enginetest.Eventually(c.t, fmt.Sprint("the router has ", n, " paths"), func() bool {
		routes, err := c.router.Netlink.RouteListFiltered(netlink.FAMILY_V4,
			&netlink.Route{Dst: netlink.NewIPNet(net.ParseIP(serviceIP))}, netlink.RT_FILTER_DST)
		return err == nil && len(routes) == min(n, 1) && (n == 0 || max(len(routes[0].MultiPath), 1) == n)
	})
}

// connect opens connections from every client address, checks each client's
// backend against backendOf, and returns them by node.
func (c *cluster) connect(backendOf map[string]string) (byNode [2][]net.Conn) {
	c.t.Helper()
	for i := range 10 * len(c.sources) {
		source := c.sources[i%len(c.sources)]
		dialer := net.Dialer{Timeout: enginetest.Patience, LocalAddr: &net.TCPAddr{IP: net.ParseIP(source)}}
		conn, err := c.clients.DialWith(c.t.Context(), dialer, "tcp", serviceIP+":80")
		must(c.t, err)
		c.t.Cleanup(func() { conn.Close() })
		must(c.t, conn.SetDeadline(time.Now().Add(enginetest.Patience)))
		greeting, err := bufio.NewReader(conn).ReadString('\n')
		must(c.t, err)
		backend, node, _ := strings.Cut(strings.TrimSpace(greeting), " ")
		if backendOf[source] == "" {
			backendOf[source] = backend
		} else if backendOf[source] != backend {
			c.t.Fatalf("%s went to backend %s, and now through %s to %s", source, backendOf[source], node, backend)
		}
		index := netip.MustParseAddr(node).As4()[2] - 1
		byNode[index] = append(byNode[index], conn)
	}
	return byNode
}

// survivors counts the connections that still echo. The others must be reset.
func (c *cluster) survivors(conns []net.Conn) (n int) {
	c.t.Helper()
	for _, conn := range conns {
		_, err := conn.Write([]byte{0})
		if err == nil {
			_, err = conn.Read(make([]byte, 1))
		}
		if err == nil {
			n++
		} else if !strings.Contains(err.Error(), "reset") {
			c.t.Fatalf("a connection got %v, want an echo or a reset", err)
		}
	}
	return n
}

func TestTwoNodesBehindBGP(t *testing.T) {
	if testing.Short() {
		t.Skip("waits for BGP")
	}
	t.Parallel()
	labtest.Need(t, "bird", "birdc", "curl")
	c, backendOf := newCluster(t), map[string]string{}
	first := c.startNode(0)
	c.awaitPaths(1)
	for _, signal := range []syscall.Signal{syscall.SIGTERM, syscall.SIGKILL} {
		alone := c.connect(backendOf)
		second := c.startNode(1)
		c.awaitPaths(2)
		if n := c.survivors(alone[0]); len(alone[1]) > 0 || n == 0 || n == len(alone[0]) {
			t.Fatalf("%d of %d connections survived a node's joining, want those that the router did not move", n, len(alone[0]))
		}
		both := c.connect(backendOf)
		if len(both[0]) == 0 || len(both[1]) == 0 {
			t.Fatalf("the nodes took %d and %d connections", len(both[0]), len(both[1]))
		}
		must(t, second.Signal(signal))
		c.awaitPaths(1)
		if stayed, moved := c.survivors(both[0]), c.survivors(both[1]); stayed != len(both[0]) || moved != 0 {
			t.Fatalf("after %v, %d of the other node's %d connections survived, and %d of its own", signal, stayed, len(both[0]), moved)
		}
		second.Kill()
	}
	if last := c.connect(backendOf); len(last[1]) > 0 {
		t.Error("the dead node took connections")
	}
	first.Kill()
	c.awaitPaths(0)
}
