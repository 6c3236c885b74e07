package haproxy

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"
)

// server is a server, server-template or dispatch line.
type server struct {
	line    *directive
	name    string
	address address
	count   int  // of the addresses that a name may stand for
	usable  bool // it can be expressed
	options options
}

// options has a server's options with the lines that gave them, which may be default-server lines.
type options map[string]option

type option struct {
	value string
	line  *directive
}

func (o options) has(name string) bool     { return o[name].line != nil }
func (o options) value(name string) string { return o[name].value }

// In these lists, an option with = takes a value.
var (
	convertedOptions = strings.Fields(`backup check disabled ssl check-ssl check-send-proxy send-proxy send-proxy-v2 addr= port= inter=
		fastinter= downinter= rise= fall= weight= maxconn= slowstart= id= source= track= on-marked-down= on-marked-up= resolvers=
		resolve-prefer= verify= verifyhost= ca-file= crl-file= crt= check-sni= check-alpn= check-proto=`)
	idleOptions = strings.Fields(`cookie= redir= init-addr= init-state= resolve-opts= resolve-net= maxqueue= minconn= error-limit= on-error=
		agent-addr= agent-port= agent-inter= agent-send= ciphers= ciphersuites= curves= sigalgs= client-sigalgs= ssl-min-ver= ssl-max-ver=
		sni= alpn= npn= proto= ws= max-reuse= pool-low-conn= pool-max-conn= pool-purge-delay= pool-conn-name= log-proto= guid= hash-key=
		shard= tcp-ut= idle-ping= tfo stick non-stick allow-0rtt ssl-reuse tls-tickets sslv3 tlsv10 tlsv11 tlsv12 tlsv13 force-sslv3
		force-tlsv10 force-tlsv11 force-tlsv12 force-tlsv13 strict-maxconn check-reuse-pool`)
	// With these a server would get other traffic than it expects, so it is left out.
	fatalOptions = map[string]string{
		"ssl":        "TLS to a server is not started here: let the clients speak TLS, and use check-ssl for the checks",
		"socks4=":    "servers are not reached through SOCKS: remove it",
		"namespace=": "servers are not reached in other namespaces: remove it",
	}
	refusedOptions = map[string]string{
		"agent-check":       "there are no agent checks: use a check, or xdptcp backend",
		"observe=":          "failures of clients do not mark a server down: remove it, and shorten inter",
		"usesrc=":           "servers cannot be dialled from the client's address: use send-proxy",
		"interface=":        "the route chooses the interface: remove it",
		"proxy-v2-options=": "the PROXY header has no extensions: remove it",
		"check-via-socks4":  "checks do not go through SOCKS: remove it",
	}
)

func knownOption(name string) bool {
	return slices.Contains(convertedOptions, name) || slices.Contains(idleOptions, name) || fatalOptions[name]+refusedOptions[name] != ""
}

// amend applies the options on a line. It stops at one that it does not know, which may have a value.
func (im *importer) amend(o options, d *directive, words []string) (understood bool) {
	for i := 0; i < len(words); i++ {
		name := words[i]
		if rest, found := strings.CutSuffix(strings.TrimSuffix(name, "-cn"), "-ssl"); found && strings.HasSuffix(rest, "send-proxy-v2") {
			name = rest // without TLS to the client it has nothing to add
		}
		switch off, negated := strings.CutPrefix(name, "no-"); {
		case name == "enabled":
			delete(o, "disabled")
		case negated && (knownOption(off) || off == "verifyhost"):
			if delete(o, off); slices.Contains(idleOptions, off) {
				im.note(d, "%s has no effect here", name)
			}
		case knownOption(name + "="):
			if i++; i == len(words) {
				im.refuse(d, "%s has no value: add one", name)
				return false
			}
			o[name] = option{words[i], d}
		case knownOption(name) && !strings.HasSuffix(name, "="):
			o[name] = option{line: d}
		default:
			im.refuse(d, "the option %q is not understood: correct or remove it", name)
			return false
		}
	}
	return true
}

// servers reads the servers of a backend section once.
func (im *importer) servers(s *section) []*server {
	if s.read {
		return s.servers
	}
	s.read = true
	defaults, understood := options{}, true
	for _, d := range s.all("default-server", "server", "server-template", "dispatch") {
		if d.keyword == "default-server" {
			understood = im.amend(defaults, d, d.args) && understood
		} else if im.spend(len(defaults)) {
			srv := im.readServer(d, maps.Clone(defaults))
			srv.usable = srv.usable && understood
			s.servers = append(s.servers, srv)
		}
	}
	return s.servers
}

func (im *importer) readServer(d *directive, o options) *server {
	srv := &server{line: d, name: d.arg(0), count: 1, options: o}
	at := map[string]int{"dispatch": 0, "server": 1, "server-template": 2}[d.keyword]
	if len(d.args) <= at || d.arg(0) == "" {
		im.refuse(d, "it has no address: add one")
		return srv
	}
	switch d.keyword {
	case "dispatch":
		srv.name, srv.options = "dispatch", options{}
	case "server-template":
		slots, err := parseSpan(d.arg(1), "-", 0, math.MaxUint16)
		if srv.count = slots.last - slots.first + 1; !strings.Contains(d.arg(1), "-") {
			srv.count = slots.last
		}
		if err != nil || srv.count == 0 {
			im.refuse(d, "%q is not a number of servers: give one, or a range", d.arg(1))
			return srv
		}
	}
	srv.usable = im.amend(srv.options, d, d.args[at+1:])
	if err := srv.setAddress(d.arg(at)); len(d.unset) > 0 {
		im.refuse(d, "%s", unsetCure(d))
		srv.usable = false
	} else if err != nil {
		im.refuse(d, "%v", err)
		srv.usable = false
	}
	for _, name := range slices.Sorted(maps.Keys(srv.options)) {
		line, fatal := srv.options[name].line, fatalOptions[name]+fatalOptions[name+"="]
		if cure := fatal + refusedOptions[name] + refusedOptions[name+"="]; cure != "" && srv.options.value(name) != "none" {
			im.refuse(line, "%s: %s", name, cure)
		} else if slices.Contains(idleOptions, name) || slices.Contains(idleOptions, name+"=") {
			im.note(line, "%s has no effect here", name)
		}
		srv.usable = srv.usable && fatal == ""
	}
	return srv
}

func (srv *server) setAddress(text string) (err error) {
	a, err := parseAddress(text)
	port, portErr := strconv.Atoi(cmp.Or(a.ports, "0"))
	switch {
	case err != nil:
		return err
	case a.ip.IsUnspecified():
		return fmt.Errorf("%q means the address that the client dialled: give the server's own", text)
	case strings.HasPrefix(a.host, "_"):
		return fmt.Errorf("%q is an SRV record, which is not looked up: give a host name and port", text)
	case portErr != nil || port < -math.MaxUint16 || port > math.MaxUint16:
		return fmt.Errorf("%q is not a port%s", a.ports, expansionHint(a.ports))
	case port == 0:
		a.ports = "*"
	}
	srv.address = a
	return nil
}

func (srv *server) host() string { return cmp.Or(hostText(srv.address.ip), srv.address.host) }

// port is zero for a server that is dialled on a port that depends on the client's.
func (srv *server) port() int {
	port, _ := strconv.ParseUint(srv.address.ports, 10, 16)
	return int(port)
}

func (srv *server) sendProxy() string {
	switch {
	case srv.options.has("send-proxy-v2"):
		return "v2"
	case srv.options.has("send-proxy"):
		return "v1"
	}
	return ""
}

func (im *importer) findServer(s *section, name string) (*server, error) {
	servers := im.servers(s)
	im.spend(len(servers) / 16)
	i := slices.IndexFunc(servers, func(srv *server) bool { return srv.name == name && srv.line.keyword == "server" })
	switch {
	case i < 0:
		return nil, fmt.Errorf("%s has no server line with the name %q: correct the name", s.header.title(), name)
	case !servers[i].usable:
		return nil, fmt.Errorf("the server %s is left out: see line %d", name, servers[i].line.line)
	}
	return servers[i], nil
}

// single returns a pool that has just the named server.
func (im *importer) single(s *section, name string) (poolRef, error) {
	srv, err := im.findServer(s, name)
	if err == nil && len(s.servers) == 1 && srv.options.value("weight") != "0" {
		srv = nil
	}
	return poolRef{s, srv}, err
}
