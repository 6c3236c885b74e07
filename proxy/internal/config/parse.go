package config

import (
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strings"

	"github.com/pelletier/go-toml/v2"
)

// MaxWeight is the highest weight of a backend.
const MaxWeight = 256

// Load reads a file. Its errors name the file, line, key and cure.
func Load(path string) (*Config, error) {
	data, err := readFile(path)
	if err != nil {
		return nil, err
	}
	return Parse(path, data)
}

// Parse is Load for the contents of a file.
func Parse(name string, data []byte) (*Config, error) {
	data, err := decode(name, data)
	if err != nil {
		return nil, err
	}
	var top map[string]any
	if err := toml.Unmarshal(data, &top); err != nil {
		return nil, syntaxError(name, data, err)
	}
	doc := &document{name: name, lines: indexLines(data)}
	c := readConfig(node{doc: doc, line: 1, value: top})
	if doc.err != nil {
		return nil, doc.err
	}
	return c, nil
}

func syntaxError(name string, data []byte, err error) error {
	problem := strings.TrimPrefix(err.Error(), "toml: ")
	decodeErr, ok := errors.AsType[*toml.DecodeError](err)
	if !ok {
		return fmt.Errorf("%s: %s: correct the TOML", name, problem)
	}
	line, _ := decodeErr.Position()
	lines := strings.Split(string(data), "\n")
	return fmt.Errorf("%s:%d: %.60q: %s: correct the TOML, in which text needs straight quotes and a key is given once",
		name, line, strings.TrimSpace(lines[min(line, len(lines))-1]), problem)
}

func readConfig(top node) *Config {
	if v := top.get("version").required("version = 1 as the first line"); v.value != int64(Version) {
		v.fail("this xdptcp reads version %d only: write version = %[1]d, or upgrade xdptcp if the file is newer", Version)
	}
	top.only("version", "interfaces", "listen_on_all", "zero_copy", "cpus", "metrics", "drain_delay", "drain_timeout", "connection_log", "frontend", "pool")
	c := defaultConfig()
	c.Interfaces = texts(top.get("interfaces"), matching(wordPattern, `give the name of an interface, such as "eth0"`))
	top.get("listen_on_all").boolean(&c.ListenOnAll)
	text(top.get("zero_copy"), &c.ZeroCopy, parseZeroCopy)
	text(top.get("cpus"), &c.CPUs, matching(cpusPattern, `give a list such as "0,2-3"`))
	text(top.get("metrics"), &c.Metrics, parseMetrics)
	text(top.get("drain_delay"), &c.DrainDelay, parseDuration)
	text(top.get("drain_timeout"), &c.DrainTimeout, parseDuration)
	text(top.get("connection_log"), &c.ConnectionLog, func(path string) (string, error) { return path, nil })

	pools := top.get("pool")
	for _, name := range pools.keys() {
		c.Pools = append(c.Pools, readPool(name, named(pools, name)))
	}
	frontends := top.get("frontend")
	for _, name := range frontends.keys() {
		c.Frontends = append(c.Frontends, c.readFrontend(name, named(frontends, name)))
	}
	if len(c.Frontends) == 0 {
		frontends.fail("missing: add a table such as [frontend.web] with listen and pool")
	}
	return c
}

func named(parent node, name string) node {
	n := parent.get(name)
	if _, isTable := n.value.(map[string]any); !isTable {
		n.fail("each %s is a table with a name: write [%[1]s.NAME] above its keys", parent.path)
	}
	if !namePattern.MatchString(name) {
		n.fail("use a name of up to 64 letters, digits, dots, dashes and underscores")
	}
	return n
}

func (c *Config) readFrontend(name string, n node) *Frontend {
	n.only("listen", "pool", "max_connections", "allow", "deny", "accept_proxy_from", "idle_timeout", "half_closed_timeout", "congestion")
	f := defaultFrontend(name)
	for _, item := range n.get("listen").required(`listen = [":80"]`).items() {
		text(item, &f.Listen, func(s string) ([]netip.AddrPort, error) { return c.addListen(f, s) })
	}
	text(n.get("pool").required(`pool = "NAME", for a table [pool.NAME]`), &f.Pool, func(pool string) (string, error) {
		i := slices.IndexFunc(c.Pools, func(p *Pool) bool { return p.Name == pool })
		if i < 0 {
			return "", errors.New("there is no such pool: add a table [pool.NAME], or name one that exists")
		}
		return pool, f.checkLoop(c.Pools[i])
	})
	n.get("max_connections").number(&f.MaxConnections, 0, math.MaxInt32)
	allow := n.get("allow")
	if f.Allow = texts(allow, parsePrefix); allow.value != nil && len(f.Allow) == 0 {
		allow.fail("an empty list could mean everyone or nobody: leave the key out, or list networks")
	}
	f.Deny = texts(n.get("deny"), parsePrefix)
	f.AcceptProxyFrom = texts(n.get("accept_proxy_from"), parsePrefix)
	text(n.get("idle_timeout"), &f.IdleTimeout, parsePeriod)
	text(n.get("half_closed_timeout"), &f.HalfClosedTimeout, parsePeriod)
	text(n.get("congestion"), &f.Congestion, parseCongestion)
	return f
}

// Covers reports whether f listens at addr, provided that the address is the host's.
func (f *Frontend) Covers(addr netip.AddrPort) bool {
	return slices.ContainsFunc(f.Listen, func(a netip.AddrPort) bool { return overlap(a, addr) })
}

// checkLoop refuses a loopback backend that is the frontend itself.
func (f *Frontend) checkLoop(p *Pool) error {
	for _, b := range p.Backends {
		if addr := netip.AddrPortFrom(b.IP, b.Port); b.IP.IsLoopback() && f.Covers(addr) {
			return fmt.Errorf("backend %v is the frontend itself, so connections would loop: give one of them another port or address", addr)
		}
	}
	return nil
}

// addListen returns the addresses of f, which is not yet in c, with one more.
func (c *Config) addListen(f *Frontend, text string) ([]netip.AddrPort, error) {
	a, err := parseListen(text)
	if err != nil {
		return nil, err
	}
	for _, other := range append(slices.Clip(c.Frontends), f) {
		for _, taken := range other.Listen {
			if overlap(a, taken) {
				return nil, fmt.Errorf("frontend %s listens on %s already: use another address or port", other.Name, ListenText(taken))
			}
		}
	}
	return append(f.Listen, a), nil
}

func readPool(name string, n node) *Pool {
	n.only("backends", "balance", "connect_timeout", "slow_start", "resolve_interval", "send_proxy", "local_addresses", "congestion", "check")
	p := defaultPool(name)
	for _, item := range n.get("backends").required(`backends = ["192.0.2.1:80"]`).items() {
		p.readBackend(item)
	}
	text(n.get("balance"), &p.Balance, oneOf(RoundRobin, LeastConnections, Maglev))
	text(n.get("connect_timeout"), &p.ConnectTimeout, parsePeriod)
	if text(n.get("slow_start"), &p.SlowStart, parseDuration); p.SlowStart > 0 && p.Balance == Maglev {
		n.get("slow_start").fail("it would make nodes choose differently: remove it, or use another balance than maglev")
	}
	text(n.get("resolve_interval"), &p.ResolveInterval, parsePeriod)
	text(n.get("send_proxy"), &p.SendProxy, oneOf(NoProxy, ProxyV1, ProxyV2))
	p.LocalAddresses = texts(n.get("local_addresses"), parseIP)
	text(n.get("congestion"), &p.Congestion, parseCongestion)
	p.Check.read(n.get("check"))
	return p
}

func (p *Pool) readBackend(n node) {
	var b Backend
	if _, isTable := n.value.(map[string]any); !isTable {
		text(n, &b, p.newBackend)
	} else {
		n.only("address", "weight", "backup", "max_connections")
		text(n.get("address").required(`address = "192.0.2.1:80"`), &b, p.newBackend)
		n.get("weight").number(&b.Weight, 0, MaxWeight)
		n.get("backup").boolean(&b.Backup)
		n.get("max_connections").number(&b.MaxConnections, 0, math.MaxInt32)
	}
	p.Backends = append(p.Backends, b)
}

func (p *Pool) newBackend(text string) (Backend, error) {
	b, err := parseBackend(text)
	if err == nil && slices.ContainsFunc(p.Backends, b.sameServer) {
		err = errors.New("it is given twice: give it once, with a weight if it is to take more")
	}
	return b, err
}

func (k *Check) read(n node) {
	n.only("type", "interval", "timeout", "rise", "fall", "port", "path", "host")
	text(n.get("type"), &k.Type, oneOf(TCPCheck, HTTPCheck, NoCheck))
	text(n.get("interval"), &k.Interval, parsePeriod)
	text(n.get("timeout"), &k.Timeout, parsePeriod)
	n.get("rise").number(&k.Rise, 1, 1000)
	n.get("fall").number(&k.Fall, 1, 1000)
	var port int
	n.get("port").number(&port, 1, math.MaxUint16)
	k.Port = uint16(port)
	text(n.get("path"), &k.Path, parsePath)
	text(n.get("host"), &k.Host, matching(wordPattern, `give a host name such as "app.example"`))
	for _, key := range []string{"path", "host"} {
		if only := n.get(key); only.value != nil && k.Type != HTTPCheck {
			only.fail(`it has no effect on this type of check: add type = "http", or remove it`)
		}
	}
}

// Simple returns one frontend with one pool, both named "default".
func Simple(listen, backends []string) (*Config, error) {
	if len(listen) == 0 || len(backends) == 0 {
		return nil, errors.New("give at least one address to listen on and one backend")
	}
	c, f, p := defaultConfig(), defaultFrontend("default"), defaultPool("default")
	for _, text := range listen {
		var err error
		if f.Listen, err = c.addListen(f, text); err != nil {
			return nil, fmt.Errorf("listen address %q: %w", text, err)
		}
	}
	for _, text := range backends {
		b, err := p.newBackend(text)
		if err != nil {
			return nil, fmt.Errorf("backend %q: %w", text, err)
		}
		p.Backends = append(p.Backends, b)
	}
	if err := f.checkLoop(p); err != nil {
		return nil, err
	}
	f.Pool, c.Frontends, c.Pools = p.Name, []*Frontend{f}, []*Pool{p}
	return c, nil
}
