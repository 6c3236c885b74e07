package haproxy

import (
	"cmp"
	"math"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

// connection is where and how a check connects.
type connection struct {
	address    netip.Addr
	port       int
	sendProxy  bool
	tls        bool
	serverName string
}

// prober converts the check of one server.
type prober struct {
	*importer
	section *section
	server  *server
	first   connection
	usesTLS bool
	keys    table // those of its type
}

// check returns a server's check table, or nil if it is not checked.
func (im *importer) check(s *section, srv *server) *table {
	probed := srv
	for range maxNesting {
		o := probed.options["track"]
		if o.line == nil {
			break
		}
		backend, name, found := strings.Cut(o.value, "/")
		if !found {
			backend, name = "", o.value
		}
		other, err := scope{importer: im, section: s}.backend(backend)
		if err == nil {
			s = other
			probed, err = im.findServer(s, name)
		}
		if err != nil {
			im.refuse(o.line, "track: %v", err)
			return nil
		}
		im.note(o.line, "track: the server gets a check of its own, like that of %s", o.value)
	}
	if !probed.options.has("check") {
		return nil
	}
	p := prober{importer: im, section: s, server: probed}
	p.first = p.serversConnection()
	kind := p.protocol()
	if probed != srv {
		if p.first.port = cmp.Or(p.first.port, probed.port()); probed.host() != srv.host() {
			if p.first.address = cmp.Or(p.first.address, probed.address.ip); !p.first.address.IsValid() {
				im.refuse(srv.line, "track: a check cannot go to another host by name: give the tracked server an address")
			}
		}
	}
	if p.first.port == 0 && srv.port() == 0 {
		im.refuse(srv.line, "its check has no port: add one with port")
		return nil
	}
	return p.table(kind, srv)
}

func (p *prober) table(kind string, srv *server) *table {
	t := &table{}
	t.text("type", kind)
	if p.first.address.IsValid() {
		t.text("address", p.first.address.String())
	}
	if p.first.port != srv.port() {
		t.number("port", p.first.port)
	}
	implied := cmp.Or(srv.sendProxy(), "none")
	if kind == "tcp" && len(p.keys) == 0 && !p.first.tls {
		implied = "none"
	}
	if version := p.proxyVersion(p.first); version != implied {
		t.text("send_proxy", version)
	}
	t.flag("tls", p.first.tls)
	if p.first.tls {
		t.text("server_name", p.first.serverName)
	}
	if p.first.tls || p.usesTLS {
		p.trust(t)
	}
	p.pace(t, kind == "tcp" && len(p.keys) == 0 && !p.first.tls)
	*t = append(*t, p.keys...)
	p.spend(len(t.inline()) / 16)
	return t
}

func (p *prober) proxyVersion(c connection) string {
	if !c.sendProxy {
		return "none"
	}
	return cmp.Or(p.server.sendProxy(), "v1")
}

func (p *prober) pace(t *table, connectOnly bool) {
	interval := cmp.Or(p.timeOption(p.server, "inter"), 2*time.Second)
	t.time("interval", interval)
	t.time("fast_interval", p.timeOption(p.server, "fastinter"))
	t.time("down_interval", p.timeOption(p.server, "downinter"))
	// HAProxy has one limit for connecting and another for the reply. The longer serves for both.
	timeout := interval
	if reply := p.timeOf(p.section, "timeout check"); reply != 0 {
		if timeout = min(interval, p.limit(p.section, "timeout connect")); !connectOnly {
			timeout = max(timeout, reply)
		}
	}
	t.time("timeout", timeout)
	t.number("rise", p.option(p.server, "rise", 1, 1000))
	t.number("fall", p.option(p.server, "fall", 1, 1000))
}

func (p *prober) trust(t *table) {
	o := p.server.options
	for _, name := range []string{"check-alpn", "check-proto"} {
		if strings.Contains(o.value(name), "h2") && !strings.Contains(o.value(name), "http/1") {
			p.refuse(o[name].line, "%s: checks speak HTTP/1: remove it", name)
		}
	}
	if o.has("crt") {
		t.text("cert_file", p.path(o.value("crt"), "crt-base"))
	}
	if cmp.Or(o.value("verify"), p.global.get("ssl-server-verify").arg(0)) == "none" {
		t.set("verify", "false")
		return
	}
	if file := o.value("ca-file"); file != "" && file != "@system-ca" {
		t.text("ca_file", p.path(file, "ca-base"))
	}
	if p.first.serverName == "" { // HAProxy then verifies the chain alone, unless it is given a name
		t.text("verify_name", cmp.Or(o.value("verifyhost"), "*"))
	}
	if o.has("crl-file") {
		p.refuse(o["crl-file"].line, "crl-file: checks do not read revocation lists: remove it")
	}
}

// serversConnection follows the server line. A check with a port or address of its own
// does not inherit the PROXY header.
func (p *prober) serversConnection() (c connection) {
	o := p.server.options
	c.port = p.option(p.server, "port", 1, math.MaxUint16)
	if o.has("addr") {
		c.address = p.checkAddress(o["addr"].line, o.value("addr"))
	}
	c.sendProxy = o.has("check-send-proxy") || p.server.sendProxy() != "" && !o.has("port") && !o.has("addr")
	c.tls, c.serverName = o.has("check-ssl"), o.value("check-sni")
	return c
}

func (p *prober) checkAddress(d *directive, text string) netip.Addr {
	ip, err := netip.ParseAddr(strings.Trim(text, "[]"))
	if strings.EqualFold(text, "localhost") {
		return netip.AddrFrom4([4]byte{127, 0, 0, 1})
	} else if err != nil && text != p.server.address.host {
		p.refuse(d, "addr %q is not an IP address: give one", text)
	}
	return ip
}

// connect reads a connect rule, which takes TLS and the PROXY header from the server only with "default".
func (p *prober) connect(d *directive) connection {
	c := p.serversConnection()
	if !slices.Contains(d.args, "default") {
		c = connection{address: c.address, port: c.port}
	}
	for i := 1; i < len(d.args); i++ {
		switch word, value := d.arg(i), d.arg(i+1); word {
		case "default", "linger":
			continue
		case "ssl":
			c.tls = true
			continue
		case "send-proxy":
			c.sendProxy = true
			continue
		case "port":
			c.port = p.number(d, value, 1, math.MaxUint16)
		case "addr":
			c.address = p.checkAddress(d, value)
		case "sni":
			c.serverName = value
		case "comment":
		default:
			if word != "alpn" || !strings.Contains(value, "http/1") {
				p.refuse(d, "%s is not understood: use port, addr, ssl, sni and send-proxy", word)
			}
		}
		i++
	}
	return c
}

// rules returns a section's tcp-check or http-check lines. Its own replace those of its defaults.
func (p *prober) rules(keyword string, ownOnly bool) []*directive {
	s := p.section
	rules := s.all(keyword)
	own := slices.DeleteFunc(slices.Clone(rules), func(d *directive) bool { return d.line < s.header.line })
	if p.spend(s.size / 16); len(own) > 0 || ownOnly {
		return own
	}
	return rules
}

// protocol fills in the keys of the check's type, and returns the type.
func (p *prober) protocol() string {
	d, option := p.section.get(checkOption), ""
	if d != nil {
		option = d.keyword
	}
	for _, pair := range [][2]string{{"tcp-check", "option tcp-check"}, {"http-check", "option httpchk"}} {
		if rule := p.section.get(pair[0]); rule != nil && option != pair[1] && rule.line > p.section.header.line {
			p.note(rule, "HAProxy ignores these rules without %s", pair[1])
		}
	}
	switch option {
	case "":
	case "option tcp-check":
		p.dialogue()
	case "option httpchk":
		p.http(d)
		return "http"
	case "option redis-check":
		return "redis"
	case "option ssl-hello-chk":
		return "tls-hello"
	case "option mysql-check":
		if p.keys.text("user", d.arg(1)); d.arg(2) == "pre-41" {
			p.note(d, "the check speaks the protocol of MySQL 4.1 and later")
		}
		return "mysql"
	case "option pgsql-check":
		p.keys.text("user", cmp.Or(d.arg(1), "postgres"))
		return "postgresql"
	case "option smtpchk":
		if (d.arg(0) == "EHLO" || d.arg(0) == "HELO") && d.arg(1) != "" {
			p.keys.text("greeting", d.arg(0)+" "+d.arg(1))
		}
		return "smtp"
	case "option ldap-check": // RFC 4511 §4.2
		p.keys.set("steps", rows([]entry{
			{value: `{ send_hex = "300c020101600702010304008000" }`, comment: "an anonymous LDAP bind"},
			{value: `{ expect_hex_regex = "^30(..){1,5}02010161(..){1,5}0A0100" }`, comment: "success"},
		}))
	default:
		p.refuse(d, "this kind of check is not available, so only the connection is tested: write a tcp-check dialogue")
	}
	return "tcp"
}

// expectation is an expect rule.
type expectation struct {
	kind, pattern string
	negate        bool
	minBytes      int
}

func (p *prober) expectation(d *directive) (e expectation, ok bool) {
	for i := 1; i < len(d.args); i++ {
		word := strings.TrimLeft(d.args[i], "!")
		e.negate = e.negate != ((len(d.args[i])-len(word))%2 == 1)
		switch value := d.arg(i + 1); {
		case word == "":
			continue
		case word == "min-recv":
			if n, _ := strconv.Atoi(value); n >= 0 {
				e.minBytes = min(max(n, 1), 16<<10)
			}
		case value == "L7OKC":
			p.refuse(d, "a check cannot put a server in the state NOLB: remove %s", word)
		case slices.Contains([]string{"comment", "ok-status", "error-status", "tout-status", "on-success", "on-error", "status-code"}, word):
		case e.kind == "":
			e.kind, e.pattern = word, value
		default:
			e.pattern = ""
		}
		i++
	}
	if kind, formatted := strings.CutSuffix(e.kind, "-lf"); formatted {
		e.kind, e.pattern = kind, p.constant(d, e.pattern)
	}
	if e.pattern == "" {
		p.refuse(d, "the rule is not understood: expect one status, string, rstring or binary, with spaces escaped")
	} else if err := checkRegexp(e.pattern); err != nil && strings.HasPrefix(e.kind, "r") {
		p.refuse(d, "%v", err)
		return e, false
	} else if e.kind == "rstring" {
		e.pattern = allowFinalNewline(e.pattern)
	}
	return e, e.pattern != ""
}

// dollars finds each $, and the escapes and classes in which one would be an ordinary character.
var dollars = regexp.MustCompile(`\\Q.*?(\\E|$)|\\.|\[\^?\]?(\[:\w+:\]|\\.|[^\]])*\]|\$`)

// allowFinalNewline gives $ the meaning that it has in PCRE, where "^ok$" matches "ok\n".
func allowFinalNewline(expression string) string {
	return dollars.ReplaceAllStringFunc(expression, func(token string) string {
		if token == "$" {
			return `\n?$`
		}
		return token
	})
}

// constant returns the text of a log format that has no variables.
func (p *prober) constant(d *directive, format string) string {
	if strings.Contains(strings.ReplaceAll(format, "%%", ""), "%") {
		p.refuse(d, "a check's text cannot be computed: write it out")
	}
	return strings.ReplaceAll(format, "%%", "%")
}
