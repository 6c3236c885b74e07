package main

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"

	"github.com/xdptcp/xdptcp/bench/internal/ceiling"
)

// smallReply is what xdptcp serve --http sends.
const smallReply = "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok"

// server is the setting of one role.
type server struct {
	xdptcp, iface, backend string
	listen                 netip.AddrPort
	args                   []string
}

var roles = map[string]func(context.Context, *server) error{
	"xdptcp":          serveEngine,
	"xdptcp-proxy":    serveEngineProxy,
	"ceiling":         serveCeiling,
	"gnet":            serveGnet,
	"kv":              serveKV,
	"earlier-library": serveEarlierLibrary,
	"nginx-file":      serveNginxFile,
	"library":         serveLibrary,
	"iperf3":          serveIperf3,
	busyRole:          serveBusy,
	"nginx":           serveNginx,
	"nginx-stream":    serveNginxStream,
	"haproxy":         serveHAProxy,
}

// serve plays a role until its standard input ends, which also works through ssh.
// It answers each line there with the CPU time used so far.
func serve(ctx context.Context, args []string) error {
	var s server
	flags := flag.NewFlagSet("serve", flag.ExitOnError)
	flags.StringVar(&s.xdptcp, "xdptcp", "", "")
	flags.StringVar(&s.iface, "iface", "", "")
	flags.StringVar(&s.backend, "backend", "", "")
	flags.TextVar(&s.listen, "listen", netip.AddrPort{}, "")
	_ = flags.Parse(args) // exits on an error
	role := roles[flags.Arg(0)]
	if role == nil {
		return fmt.Errorf("unknown role %q: use the same build on both machines", flags.Arg(0))
	}
	s.args = flags.Args()[1:]
	ctx, cancel := context.WithCancel(ctx)
	go func() {
		for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
			_ = json.NewEncoder(os.Stdout).Encode(familyTime()) // the reader notices a failure
		}
		cancel()
	}()
	if err := role(ctx, &s); ctx.Err() == nil {
		return fmt.Errorf("%s stopped early: %w", flags.Arg(0), err)
	}
	return nil
}

func execute(ctx context.Context, name string, args ...string) error {
	cmd := exec.CommandContext(ctx, name, args...)
	cmd.Stderr, cmd.SysProcAttr = os.Stderr, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	if _, err := cmd.StdinPipe(); err != nil { // its end would stop another build of this program
		return err
	}
	return cmd.Run()
}

func executeWithConfig(ctx context.Context, config, name string, args ...string) error {
	dir, err := os.MkdirTemp("", "xdptcp-bench")
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(dir) }()
	path := filepath.Join(dir, "config")
	if err := os.WriteFile(path, []byte(strings.ReplaceAll(config, "$DIR", dir)), 0o600); err != nil {
		return err
	}
	return execute(ctx, name, append(args, path)...)
}

func serveEngine(ctx context.Context, s *server) error {
	return execute(ctx, s.xdptcp, append(words("serve", "--iface", s.iface, s.args[0], s.listen.String()), s.args[1:]...)...)
}

func serveEngineProxy(ctx context.Context, s *server) error {
	return execute(ctx, s.xdptcp, append(words("proxy", "--iface", s.iface, "--listen", s.listen.String(), "--backend", s.backend), s.args...)...)
}

// earlierCompare returns the build of this program that goes with a baseline.
func earlierCompare(xdptcp string) string { return filepath.Join(filepath.Dir(xdptcp), "compare") }

func serveEarlierLibrary(ctx context.Context, s *server) error {
	return execute(ctx, earlierCompare(s.xdptcp), append(words("serve", "-iface", s.iface, "-listen", s.listen.String(), "library"), s.args...)...)
}

func serveGnet(ctx context.Context, s *server) error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	return execute(ctx, filepath.Join(filepath.Dir(self), "compare-gnet"), s.listen.String(), smallReply)
}

func serveCeiling(ctx context.Context, s *server) error {
	reply := smallReply
	if len(s.args) > 0 {
		iface, err := net.InterfaceByName(s.iface)
		if err != nil {
			return err
		}
		reply = fullSizeReply(iface.MTU, s.listen.Addr())
	}
	return ceiling.Run(ctx, ceiling.Config{Interface: s.iface, Addr: s.listen, CPU: -1, Reply: []byte(reply)})
}

// fullSizeReply fills a whole number of frames that have timestamps.
func fullSizeReply(mtu int, ip netip.Addr) string {
	const header = "HTTP/1.1 200 OK\r\nContent-Length: %05d\r\n\r\n"
	mss := mtu - 52
	if ip.Is6() {
		mss -= 20
	}
	size := 32<<10/mss*mss - len(fmt.Sprintf(header, 0))
	return fmt.Sprintf(header, size) + strings.Repeat("x", size)
}

func serveIperf3(ctx context.Context, s *server) error {
	return execute(ctx, "iperf3", "--server", "--port", strconv.Itoa(int(s.listen.Port())))
}

const nginxCommon = `daemon off; master_process off; pid $DIR/pid; error_log /dev/null crit;
events { worker_connections 16384; multi_accept on; }
`

func serveNginx(ctx context.Context, s *server) error {
	return serveNginxHTTP(ctx, s, "return 200 ok;")
}

func serveNginxFile(ctx context.Context, s *server) error {
	file, err := os.CreateTemp("", "xdptcp-bench")
	if err != nil {
		return err
	}
	defer func() { _ = os.Remove(file.Name()) }()
	_, err = file.Write(filled(largeReply))
	if err := errors.Join(err, file.Close()); err != nil {
		return err
	}
	dir, name := filepath.Split(file.Name())
	return serveNginxHTTP(ctx, s, fmt.Sprintf("sendfile on; tcp_nopush on; open_file_cache max=1; root %q; try_files /%s =404;", dir, name))
}

func serveNginxHTTP(ctx context.Context, s *server, location string) error {
	return executeWithConfig(ctx, nginxCommon+fmt.Sprintf(`http {
	access_log off; server_tokens off; default_type ""; keepalive_requests 2000000000;
	server { listen %v backlog=65535; location / { %s } }
}`, s.listen, location), "nginx", "-e", "stderr", "-c")
}

func serveNginxStream(ctx context.Context, s *server) error {
	return executeWithConfig(ctx, "load_module /usr/lib/nginx/modules/ngx_stream_module.so;\n"+nginxCommon+fmt.Sprintf(`stream {
	server { listen %v backlog=65535; proxy_pass %s; proxy_buffer_size 64k; }
}`, s.listen, s.backend), "nginx", "-e", "stderr", "-c")
}

func serveHAProxy(ctx context.Context, s *server) error {
	return executeWithConfig(ctx, fmt.Sprintf(`global
	nbthread 1
	maxconn 4096
	tune.bufsize 65536
defaults
	mode tcp
	timeout connect 2s
	timeout client 1m
	timeout server 1m
	option tcp-smart-accept
	option tcp-smart-connect
	option splice-auto
listen bench
	bind %v backlog 65535
	server backend %s
`, s.listen, s.backend), "haproxy", "-db", "-f")
}
