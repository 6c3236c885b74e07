package haproxy

import (
	"cmp"
	"encoding/hex"
	"strconv"
	"strings"
	"unicode/utf8"
)

// dialogue converts tcp-check rules.
func (p *prober) dialogue() {
	var steps []entry
	begun := false
	for _, d := range p.rules("tcp-check", false) {
		var step table
		switch verb, formatted := strings.CutSuffix(d.arg(0), "-lf"); verb {
		case "comment":
			continue
		case "connect":
			if c := p.connect(d); begun {
				step.set("connect", p.reconnect(d, c))
			} else {
				p.first = c
			}
		case "send", "send-binary":
			data := d.arg(1)
			if formatted {
				data = p.constant(d, data)
			}
			if len(d.args) > 2 && d.arg(2) != "comment" {
				p.refuse(d, "it has more than one text: escape or quote the spaces")
			}
			p.bytes(d, &step, "send", data, verb == "send-binary")
		case "expect":
			step = p.expectStep(d)
		default:
			p.refuse(d, "%q is not understood: use connect, send, send-binary and expect", d.arg(0))
		}
		if begun = true; len(step) > 0 {
			steps = append(steps, entry{value: step.inline()})
		}
	}
	// Without a step of its own, the first connection would be replaced by the second.
	if len(steps) > 0 && strings.HasPrefix(steps[0].value, "{ connect") {
		steps = append([]entry{{value: "{ connect = true }"}}, steps...)
	}
	if len(steps) > 0 {
		p.keys.set("steps", rows(steps))
	}
}

// reconnect writes how a later connection differs from the first.
func (p *prober) reconnect(d *directive, c connection) string {
	var t table
	if c.address != p.first.address {
		if ip := cmp.Or(c.address, p.server.address.ip); ip.IsValid() {
			t.text("address", ip.String())
		} else {
			p.refuse(d, "a dialogue cannot return to a host name: give the server an address")
		}
	}
	if c.port != p.first.port {
		t.number("port", cmp.Or(c.port, p.server.port()))
	}
	if c.sendProxy != p.first.sendProxy {
		t.text("send_proxy", p.proxyVersion(c))
	}
	if c.tls != p.first.tls {
		t.set("tls", strconv.FormatBool(c.tls))
	}
	if p.usesTLS = p.usesTLS || c.tls; c.tls {
		t.text("server_name", c.serverName)
	}
	if len(t) == 0 {
		return "true"
	}
	return t.inline()
}

func (p *prober) expectStep(d *directive) (step table) {
	e, ok := p.expectation(d)
	switch {
	case !ok:
	case e.kind == "string" || e.kind == "binary":
		p.bytes(d, &step, "expect", e.pattern, e.kind == "binary")
	case e.kind == "rstring":
		step.text("expect_regex", e.pattern)
	case e.kind == "rbinary":
		step.text("expect_hex_regex", e.pattern)
	default:
		p.refuse(d, "%q is not understood: expect a string, rstring, binary or rbinary", e.kind)
	}
	if len(step) > 0 {
		step.flag("negate", e.negate)
		step.number("min_bytes", e.minBytes)
	}
	return step
}

// bytes writes data as text where TOML can hold it, and else in hexadecimal.
func (p *prober) bytes(d *directive, step *table, key, data string, inHex bool) {
	switch _, err := hex.DecodeString(data); {
	case data == "" || inHex && err != nil:
		p.refuse(d, "its data is missing or not understood: give a text, or pairs of hexadecimal digits")
	case inHex:
		step.text(key+"_hex", data)
	case utf8.ValidString(data):
		step.text(key, data)
	default:
		step.text(key+"_hex", hex.EncodeToString([]byte(data)))
	}
}
