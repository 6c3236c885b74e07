package config

import (
	"encoding/hex"
	"errors"
	"io/fs"
	"math"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"time"
)

// CheckType is a kind of health check.
type CheckType string

// The kinds.
const (
	NoCheck         CheckType = "none"
	TCPCheck        CheckType = "tcp"
	HTTPCheck       CheckType = "http"
	RedisCheck      CheckType = "redis"
	MySQLCheck      CheckType = "mysql"
	PostgreSQLCheck CheckType = "postgresql"
	SMTPCheck       CheckType = "smtp"
	HelloCheck      CheckType = "tls-hello"
)

// Check describes health checks. Fields that its type has no use for may be set.
type Check struct {
	Type                       CheckType
	Interval, Timeout          time.Duration
	FastInterval, DownInterval time.Duration // zero for Interval
	Rise, Fall                 int

	Target
	Trust

	Method, Path, Host, Version, Body string
	Headers                           []string
	Statuses                          Ranges
	ExpectBody                        []Expectation

	User, Password, Greeting string
	Steps                    []Step
}

// Target is where and how a check connects. Zero values stand for the backend's own.
type Target struct {
	Address    netip.Addr
	Port       uint16
	SendProxy  ProxyVersion
	TLS        bool
	ServerName string
}

// Trust is how a check over TLS and its server know each other.
type Trust struct {
	Verify                                bool
	VerifyName, CAFile, CertFile, KeyFile string
}

// Step is a step of a dialogue. One field is set.
type Step struct {
	Connect *Connect
	Send    string
	Expect  *Expectation
}

// Connect starts a new connection. Zero values stand for the check's own.
type Connect struct {
	Target
	Plain bool // without TLS, although the check has it
}

// Expectation is a test of a reply.
type Expectation struct {
	Text     string
	Regexp   *regexp.Regexp // in place of Text
	InHex    bool           // Regexp is for the reply in upper-case hexadecimal
	Negate   bool
	MinBytes int // if not zero, the reply is judged as soon as it is this long
}

// MaxReply is how much of a reply a check looks at.
const MaxReply = 16 << 10

func defaultCheck() Check {
	return Check{
		Type: TCPCheck, Interval: 2 * time.Second, Timeout: 2 * time.Second, Rise: 2, Fall: 3, Trust: Trust{Verify: true},
		Method: "GET", Path: "/", Version: "1.1", Statuses: Ranges{{200, 399}}, Greeting: "HELO localhost",
	}
}

var (
	targetKeys = []string{"address", "port", "send_proxy", "tls", "server_name"}
	trustKeys  = []string{"verify", "verify_name", "ca_file", "cert_file", "key_file"}

	// typeKeys has the keys that only some types have a use for.
	typeKeys = []struct {
		keys  []string
		types []CheckType
	}{
		{[]string{"method", "path", "host", "version", "headers", "body", "expect_status", "expect_body"}, []CheckType{HTTPCheck}},
		{[]string{"user"}, []CheckType{PostgreSQLCheck, MySQLCheck, RedisCheck}},
		{[]string{"password"}, []CheckType{RedisCheck}},
		{[]string{"greeting"}, []CheckType{SMTPCheck}},
		{[]string{"steps"}, []CheckType{TCPCheck}},
	}

	linePattern    = regexp.MustCompile(`^[^\x00\r\n]{1,1000}$`)
	headerPattern  = regexp.MustCompile(`^[!-9;-~]+:[^\x00\r\n]*$`)
	parseHostName  = matching(wordPattern, `give a host name such as "app.example"`)
	parseSendProxy = oneOf(NoProxy, ProxyV1, ProxyV2)
)

// read changes what the table names, so that a backend's table amends its pool's.
func (k *Check) read(n node) {
	if n.value == false {
		k.Type = NoCheck
		return
	}
	known := slices.Concat([]string{"type", "interval", "fast_interval", "down_interval", "timeout", "rise", "fall"}, targetKeys, trustKeys)
	for _, group := range typeKeys {
		known = append(known, group.keys...)
	}
	n.only(known...)
	text(n.get("type"), &k.Type, oneOf(TCPCheck, HTTPCheck, RedisCheck, MySQLCheck, PostgreSQLCheck, SMTPCheck, HelloCheck, NoCheck))
	text(n.get("interval"), &k.Interval, parsePeriod)
	text(n.get("fast_interval"), &k.FastInterval, parsePeriod)
	text(n.get("down_interval"), &k.DownInterval, parsePeriod)
	text(n.get("timeout"), &k.Timeout, parsePeriod)
	n.get("rise").number(&k.Rise, 1, 1000)
	n.get("fall").number(&k.Fall, 1, 1000)
	k.Target.read(n)
	k.Trust.read(n)
	k.readHTTP(n)
	text(n.get("user"), &k.User, matching(linePattern, "give a user's name"))
	text(n.get("password"), &k.Password, anyText)
	text(n.get("greeting"), &k.Greeting, matching(linePattern, `give one line such as "EHLO lb.example"`))
	list(n.get("steps"), &k.Steps, readStep)

	for _, group := range typeKeys {
		for _, key := range group.keys {
			if only := n.get(key); only.value != nil && !slices.Contains(group.types, k.Type) {
				only.fail(`it has no effect on this type of check: add type = %q, or remove it`, group.types[0])
			}
		}
	}
	switch {
	case k.Type == PostgreSQLCheck && k.User == "":
		n.get("user").required(`user = "postgres"`)
	case k.Type == RedisCheck && k.User != "" && k.Password == "":
		n.get("password").required("the user's password")
	}
}

func (k *Check) readHTTP(n node) {
	text(n.get("method"), &k.Method, matching(wordPattern, `give a method such as "OPTIONS"`))
	text(n.get("path"), &k.Path, parsePath)
	text(n.get("host"), &k.Host, parseHostName)
	text(n.get("version"), &k.Version, oneOf("1.1", "1.0"))
	text(n.get("body"), &k.Body, anyText)
	list(n.get("headers"), &k.Headers, func(item node) (header string) {
		text(item, &header, matching(headerPattern, `give one line such as "Accept: text/plain"`))
		return header
	})
	n.get("expect_status").ranges(&k.Statuses, 100, 999)
	list(n.get("expect_body"), &k.ExpectBody, func(item node) (e Expectation) {
		if !item.isTable() {
			text(item, &e.Text, someText)
			return e
		}
		item.only("text", "regex", "negate")
		item.exactlyOne("text", "regex")
		text(item.get("text"), &e.Text, someText)
		text(item.get("regex"), &e.Regexp, parseRegexp)
		item.get("negate").boolean(&e.Negate)
		return e
	})
}

func (t *Target) read(n node) {
	text(n.get("address"), &t.Address, parseIP)
	port := int(t.Port)
	n.get("port").number(&port, 1, math.MaxUint16)
	t.Port = uint16(port)
	text(n.get("send_proxy"), &t.SendProxy, parseSendProxy)
	n.get("tls").boolean(&t.TLS)
	text(n.get("server_name"), &t.ServerName, parseHostName)
}

func (t *Trust) read(n node) {
	n.get("verify").boolean(&t.Verify)
	text(n.get("verify_name"), &t.VerifyName, parseHostName)
	text(n.get("ca_file"), &t.CAFile, someText)
	text(n.get("cert_file"), &t.CertFile, someText)
	text(n.get("key_file"), &t.KeyFile, someText)
	if t.KeyFile != "" && t.CertFile == "" {
		n.get("cert_file").required("the certificate that belongs to key_file")
	}
	if !n.doc.onDisk {
		return
	}
	// A file is often validated by a user who may not read the keys.
	if _, err := t.Roots(); err != nil && !errors.Is(err, fs.ErrPermission) {
		n.get("ca_file").fail("%v", err)
	}
	if _, err := t.Certificates(); err != nil && !errors.Is(err, fs.ErrPermission) {
		n.get("cert_file").fail("%v", err)
	}
}

func readStep(n node) (s Step) {
	kinds := []string{"connect", "send", "send_hex", "expect", "expect_hex", "expect_regex", "expect_hex_regex"}
	n.table(`{ send = "PING\r\n" }`)
	n.only(append(kinds, "negate", "min_bytes")...)
	switch kind := n.exactlyOne(kinds...); kind {
	case "connect":
		s.Connect = new(Connect)
		if to := n.get(kind); to.value != true {
			to.table("{ port = 443, tls = true }, or true")
			to.only(targetKeys...)
			s.Connect.read(to)
			s.Connect.Plain = to.get("tls").value == false
		}
	case "send":
		text(n.get(kind), &s.Send, someText)
	case "send_hex":
		text(n.get(kind), &s.Send, parseHex)
	default:
		e := &Expectation{InHex: kind == "expect_hex_regex"}
		text(n.get("expect"), &e.Text, someText)
		text(n.get("expect_hex"), &e.Text, parseHex)
		text(n.get("expect_regex"), &e.Regexp, parseRegexp)
		text(n.get("expect_hex_regex"), &e.Regexp, parseRegexp)
		n.get("negate").boolean(&e.Negate)
		n.get("min_bytes").number(&e.MinBytes, 1, MaxReply)
		return Step{Expect: e}
	}
	if len(n.keys()) > 1 {
		n.fail("only a step that expects something takes negate or min_bytes: remove them")
	}
	return s
}

func parseHex(text string) (string, error) {
	b, err := hex.DecodeString(strings.Join(strings.Fields(text), ""))
	if err != nil || len(b) == 0 {
		return "", errors.New(`give pairs of hexadecimal digits such as "0d0a"`)
	}
	return string(b), nil
}

// OnlyConnects reports whether the check does no more than a client's dial.
func (k *Check) OnlyConnects() bool {
	return k.Type == TCPCheck && len(k.Steps) == 0 && !k.TLS && k.Port == 0 && !k.Address.IsValid()
}

// hasPort reports whether every connection of the check is given a port.
func (k *Check) hasPort() bool {
	if k.Port != 0 || k.Type == NoCheck {
		return true
	}
	return k.Type == TCPCheck && len(k.Steps) > 0 && k.Steps[0].Connect != nil &&
		!slices.ContainsFunc(k.Steps, func(s Step) bool { return s.Connect != nil && s.Connect.Port == 0 })
}
