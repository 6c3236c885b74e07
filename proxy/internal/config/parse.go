package config

import (
	"errors"
	"fmt"
	"math"
	"strings"

	"github.com/pelletier/go-toml/v2"
)

// Load reads a file. Its errors name the file, line, key and cure.
func Load(path string) (*Config, error) {
	data, err := readFile(path, "configuration file")
	if err != nil {
		return nil, err
	}
	return parse(path, data, true)
}

// Parse is Load for the contents of a file. It reads none of the files that they name.
func Parse(name string, data []byte) (*Config, error) { return parse(name, data, false) }

func parse(name string, data []byte, onDisk bool) (*Config, error) {
	data, err := decode(name, data)
	if err != nil {
		return nil, err
	}
	var top map[string]any
	if err := toml.Unmarshal(data, &top); err != nil {
		return nil, syntaxError(name, data, err)
	}
	doc := &document{name: name, lines: indexLines(data), onDisk: onDisk}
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
	top.only("version", "interfaces", "listen_on_all", "zero_copy", "cpus", "metrics", "drain_delay", "drain_timeout", "connection_log",
		"max_connections", "frontend", "pool")
	c := defaultConfig()
	c.Interfaces = texts(top.get("interfaces"), parseInterface)
	top.get("listen_on_all").boolean(&c.ListenOnAll)
	text(top.get("zero_copy"), &c.ZeroCopy, parseZeroCopy)
	text(top.get("cpus"), &c.CPUs, matching(cpusPattern, `give a list such as "0,2-3"`))
	text(top.get("metrics"), &c.Metrics, parseMetrics)
	text(top.get("drain_delay"), &c.DrainDelay, parseDuration)
	text(top.get("drain_timeout"), &c.DrainTimeout, parseDuration)
	text(top.get("connection_log"), &c.ConnectionLog, anyText)
	top.get("max_connections").number(&c.MaxConnections, 0, math.MaxInt32)

	r, pools := newReader(), top.get("pool")
	for _, name := range pools.keys() {
		r.pools[name] = readPool(name, named(pools, name))
		c.Pools = append(c.Pools, r.pools[name])
	}
	frontends := top.get("frontend")
	for _, name := range frontends.keys() {
		c.Frontends = append(c.Frontends, r.readFrontend(name, named(frontends, name)))
	}
	for _, f := range c.Frontends {
		r.checkLoops(f, frontends.get(f.Name))
	}
	if len(c.Frontends) == 0 {
		frontends.fail("missing: add a table such as [frontend.web] with listen and pool")
	}
	return c
}

func named(parent node, name string) node {
	n := parent.get(name)
	if !n.isTable() {
		n.fail("each %s is a table with a name: write [%[1]s.NAME] above its keys", parent.path)
	}
	if !namePattern.MatchString(name) {
		n.fail(nameCure)
	}
	return n
}

// reader knows the parts of a file that others refer to.
type reader struct {
	pools     map[string]*Pool
	listeners Listeners
	listened  int
}

func newReader() *reader { return &reader{pools: map[string]*Pool{}, listeners: Listeners{}} }

func (r *reader) poolName(name string) (string, error) {
	if r.pools[name] == nil {
		return "", errors.New("there is no such pool: add a table [pool.NAME], or name one that exists")
	}
	return name, nil
}

// Simple returns one frontend with one pool, both named "default".
func Simple(listen, backends []string) (*Config, error) {
	if len(listen) == 0 || len(backends) == 0 {
		return nil, errors.New("give at least one address to listen on and one backend")
	}
	c, f, p := defaultConfig(), defaultFrontend("default"), defaultPool("default")
	r, list := newReader(), newBackendList()
	for _, text := range listen {
		var err error
		if f.Listen, err = r.addListen(f, text); err != nil {
			return nil, fmt.Errorf("listen address %q: %w", text, err)
		}
	}
	for _, text := range backends {
		var err error
		if list.all, err = list.add(list.newBackend(), text); err != nil {
			return nil, fmt.Errorf("backend %q: %w", text, err)
		}
	}
	p.Backends, f.Pool = list.all, p.Name
	if err := r.checkLoop(f, p); err != nil {
		return nil, err
	}
	c.Frontends, c.Pools = []*Frontend{f}, []*Pool{p}
	return c, nil
}
