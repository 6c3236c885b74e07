package haproxy

import (
	"cmp"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"
)

const (
	// synTimeout is when Linux gives up on a connection, which is all that ends HAProxy's wait without a timeout.
	synTimeout = 127 * time.Second
	// longQueue stands in for HAProxy's queue, which only the limit on clients bounds.
	longQueue    = 100000
	maxAddresses = 256
	maxWeight    = 256
)

// pool is a [pool.NAME] table.
type pool struct {
	poolRef
	name                   string
	frontends              []*frontend
	table, backends, check table
	written                bool
}

func (p *pool) write(doc *document) {
	if p.written {
		return
	}
	p.written = true
	origin := p.section.header.line
	from := p.section.header
	if p.server != nil {
		from = p.server.line
	}
	doc.section(p.section, from, tableName("pool", p.name), p.table)
	doc.entries(origin, p.backends)
	if len(p.check) > 0 {
		doc.line(origin, "\n["+tableName("pool", p.name)+".check]")
		doc.entries(origin, p.check)
	}
}

// pool converts a backend section, or one of its servers, when it is first needed.
func (im *importer) pool(ref poolRef) *pool {
	s := ref.section
	if p := s.pools[ref.server]; p != nil {
		return p
	}
	p, name := &pool{poolRef: ref}, s.name
	servers := slices.DeleteFunc(slices.Clone(im.servers(s)), func(srv *server) bool { return !srv.usable || ref.server != nil && srv != ref.server })
	if ref.server != nil {
		name += "-" + ref.server.name
		im.note(ref.server.line, "rules name it, so it also gets a pool of its own, with separate checks and limits")
	}
	p.name = im.poolNames.claim(name)
	s.pools[ref.server], im.pools = p, append(im.pools, p)
	if !im.spend(s.size) {
		return p
	}
	im.report(s, proxyKeywords)

	balance := im.balance(s)
	if p.server == nil {
		p.table.text("balance", balance)
	}
	if balance == "first" && !slices.ContainsFunc(servers, func(srv *server) bool { return !srv.options.has("id") }) {
		slices.SortStableFunc(servers, func(a, b *server) int {
			return im.option(a, "id", 0, math.MaxInt32) - im.option(b, "id", 0, math.MaxInt32)
		})
	}
	im.failover(p, servers)
	im.slowStart(p, servers, balance)
	im.resolution(p, servers)
	im.source(p, servers)
	im.keepAlive(&p.table, s, "srvtcpka")
	im.listBackends(p, mergeTwins(servers))
	return p
}

func (im *importer) option(srv *server, name string, least, most int) int {
	if o := srv.options[name]; o.line != nil {
		return im.number(o.line, o.value, least, most)
	}
	return 0
}

func (im *importer) timeOption(srv *server, name string) time.Duration {
	if o := srv.options[name]; o.line != nil {
		return im.time(o.line, o.value)
	}
	return 0
}

// balance returns nothing for round robin.
func (im *importer) balance(s *section) string {
	d := s.get("balance")
	switch algorithm, _, _ := strings.Cut(d.arg(0), "("); {
	case algorithm == "" || algorithm == "roundrobin" || algorithm == "static-rr":
	case algorithm == "leastconn":
		return "least-connections"
	case algorithm == "first":
		return "first"
	case algorithm == "random":
		im.note(d, "random becomes least-connections, as it takes the less loaded of its draws")
		return "least-connections"
	case algorithm == "source", algorithm == "hash" && d.arg(1) == "src":
		im.note(d, "each client keeps to one server, but not to the one that HAProxy chose")
		return "maglev"
	case algorithm == "uri" || algorithm == "url_param" || algorithm == "hdr":
		im.note(d, "in mode tcp HAProxy falls back to round robin, and so does the result")
	default:
		im.refuse(d, "%q is not available: use roundrobin, leastconn, first or source", algorithm)
	}
	return ""
}

// failover writes what happens when servers are down, slow or full.
func (im *importer) failover(p *pool, servers []*server) {
	s, backups, limited := p.section, 0, false
	for _, srv := range servers {
		if srv.options.has("backup") && p.server == nil {
			backups += srv.count
		}
		limited = limited || im.option(srv, "maxconn", 0, math.MaxInt32) > 0
	}
	p.table.flag("backups_only_when_down", backups > 0)
	if backups > 0 && s.get("option allbackups") == nil {
		p.table.explain("all_backups", "false", "only the first that is up")
	}
	connect := im.timeOf(s, "timeout connect")
	if connect == 0 {
		p.table.explain("connect_timeout", duration(synTimeout), "HAProxy had only the kernel's limit")
	}
	p.table.time("connect_timeout", connect)
	retries := 3
	if d := s.get("retries"); d != nil {
		retries = im.number(d, d.arg(0), 0, 1000)
	}
	if d := s.get("retry-on"); d != nil && !slices.Contains(d.args, "conn-failure") && !slices.Contains(d.args, "all-retryable-errors") {
		retries = 0
	}
	if p.table.set("retries", strconv.Itoa(retries)); retries > 0 {
		p.table.time("retry_pause", min(cmp.Or(connect, time.Second), time.Second))
	}
	if limited {
		p.table.explain("queue_length", strconv.Itoa(cmp.Or(im.maxconn(&im.global), longQueue)), "HAProxy's queue had no bound of its own")
		p.table.time("queue_timeout", cmp.Or(im.timeOf(s, "timeout queue"), connect, forever))
	}
}

func (im *importer) slowStart(p *pool, servers []*server, balance string) {
	var longest time.Duration
	for _, srv := range servers {
		longest = max(longest, im.timeOption(srv, "slowstart"))
	}
	for _, srv := range servers {
		if o := srv.options["slowstart"]; balance == "maglev" && o.line != nil {
			im.note(o.line, "slowstart has no effect with balance source")
		} else if balance != "maglev" && im.timeOption(srv, "slowstart") != longest {
			im.note(srv.line, "slowstart is set for the whole pool, to its longest")
		}
	}
	if balance != "maglev" {
		p.table.time("slow_start", longest)
	}
}

func (im *importer) resolution(p *pool, servers []*server) {
	interval := forever
	for _, srv := range servers {
		o := srv.options["resolvers"]
		if o.line == nil || srv.address.ip.IsValid() {
			continue
		}
		s := im.resolvers[o.value]
		if s == nil && o.value != "default" {
			im.refuse(o.line, "there is no resolvers section %q: correct the name", o.value)
		}
		if s = cmp.Or(s, &section{}); !s.reported {
			im.report(s, resolverKeywords)
		}
		interval = min(interval, cmp.Or(im.timeOf(s, "timeout resolve"), time.Second))
	}
	if interval != forever {
		p.table.time("resolve_interval", interval)
	}
}

func (im *importer) source(p *pool, servers []*server) {
	var shared option
	if d := p.section.get("source"); d != nil {
		if shared = (option{d.arg(0), d}); len(d.args) > 1 {
			im.refuse(d, "%s", cmp.Or(refusedOptions[d.arg(1)+"="], "only an address is understood: remove the rest"))
		}
	}
	first := cmp.Or(servers[0].options["source"], shared)
	for _, srv := range servers {
		if cmp.Or(srv.options["source"], shared).value != first.value {
			im.refuse(srv.line, "the servers of a pool are dialled from the same addresses: give them one source")
		}
	}
	switch a, err := parseAddress(first.value); {
	case err != nil || !a.ip.IsValid() || a.ports != "" && a.ports != "0":
		im.refuse(first.line, "the source %q is not a plain address: give one without a port", first.value)
	case !a.ip.IsUnspecified():
		p.table.texts("local_addresses", []string{a.ip.String()})
	}
}

// mergeTwins joins servers that share a name under resolvers, where each takes another of its addresses.
func mergeTwins(servers []*server) (merged []*server) {
	for _, srv := range servers {
		last := len(merged) - 1
		if last < 0 || !srv.options.has("resolvers") || srv.address.ip.IsValid() || srv.address != merged[last].address ||
			!maps.EqualFunc(srv.options, merged[last].options, func(a, b option) bool { return a.value == b.value }) {
			merged = append(merged, new(*srv))
		} else {
			merged[last].count += srv.count
		}
	}
	return merged
}

// listBackends writes the servers, with what they all share moved up to the pool.
func (im *importer) listBackends(p *pool, servers []*server) {
	shared, checks := make([]*table, len(servers)), make([]*table, len(servers))
	for i, srv := range servers {
		shared[i], checks[i] = im.sharedKeys(srv), im.check(p.section, srv)
	}
	p.table = append(p.table, factor(shared)...)
	checked := slices.DeleteFunc(slices.Clone(checks), func(t *table) bool { return t == nil })
	if !slices.ContainsFunc(checked, func(t *table) bool { return t.value("type") != checked[0].value("type") }) {
		p.check = factor(checked)
	}
	var items []entry
	taken := names{}
	for i, srv := range servers {
		t := slices.Concat(im.backendKeys(p, srv, taken), *shared[i])
		if checks[i] == nil && len(checked) > 0 {
			t.set("check", "false")
		} else if checks[i] != nil && len(*checks[i]) > 0 {
			t.set("check", checks[i].inline())
		}
		items = append(items, entry{value: t.inline()})
	}
	if p.backends.set("backends", rows(items)); len(checked) == 0 {
		p.backends.explain("check", "false", "no server had check")
	}
}

func (im *importer) sharedKeys(srv *server) *table {
	t := &table{}
	t.text("send_proxy", srv.sendProxy())
	for _, e := range []struct{ option, action, key string }{
		{"on-marked-down", "shutdown-sessions", "close_on_down"}, {"on-marked-up", "shutdown-backup-sessions", "close_backups_on_up"},
	} {
		o := srv.options[e.option]
		if t.flag(e.key, o.value == e.action); o.line != nil && o.value != e.action {
			im.refuse(o.line, "%s %q is not understood: write %s", e.option, o.value, e.action)
		}
	}
	return t
}

func (im *importer) backendKeys(p *pool, srv *server, taken names) (t table) {
	t.text("name", taken.claim(srv.name))
	t.text("address", srv.host()+":"+srv.address.ports)
	weight, copies := 1, 1
	if srv.options.has("weight") {
		weight = im.option(srv, "weight", 0, maxWeight)
	}
	if srv.address.ip.IsValid() || !srv.options.has("resolvers") { // all of a template's servers then have the first address
		copies = srv.count
	}
	if weight = min(weight*copies, maxWeight); weight != 1 && p.server == nil {
		t.set("weight", strconv.Itoa(weight))
	}
	t.flag("backup", srv.options.has("backup") && p.server == nil)
	t.flag("disabled", srv.options.has("disabled") || p.section.get("disabled") != nil)
	t.number("max_connections", min(copies*im.option(srv, "maxconn", 0, math.MaxInt32), math.MaxInt32))
	if !srv.address.ip.IsValid() {
		t.number("max_addresses", min(srv.count/copies, maxAddresses))
		t.text("prefer", cmp.Or(srv.address.family, srv.options.value("resolve-prefer")))
	}
	return t
}
