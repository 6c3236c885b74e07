package haproxy

import (
	"cmp"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"
)

// request is the request of an HTTP check.
type request struct {
	method, path, version, body string
	headers                     []string
}

var headerLine = regexp.MustCompile(`^[!-9;-~]+:[^\x00\r\n]*$`)

// finalStatuses are those that can end a check.
var finalStatuses = span{200, 599}

// http converts option httpchk and the http-check rules.
func (p *prober) http(option *directive) {
	r := optionRequest(option)
	var statuses []func(int) bool
	var body []string
	stage := ""
	// A section's own option httpchk discards the rules of its defaults.
	for _, d := range p.rules("http-check", option.line > p.section.header.line) {
		verb := d.arg(0)
		if verb == "connect" && stage != "" || verb == "send" && (stage == "send" || stage == "answered") {
			p.refuse(d, "a check makes one request: remove the further ones, or write them as a tcp-check dialogue")
			break
		}
		switch verb {
		case "comment":
		case "send-state":
			p.note(d, "the server's state is not sent")
		case "disable-on-404":
			p.note(d, "a server that answers 404 is down, and not drained")
		case "connect":
			p.first, stage = p.connect(d), verb
		case "send":
			p.amendRequest(d, &r)
			stage = verb
		case "expect":
			if stage == "send" {
				stage = "answered"
			}
			stage = cmp.Or(stage, verb)
			if status, text := p.expectReply(d); status != nil {
				statuses = append(statuses, status)
			} else if text != nil {
				body = append(body, text.inline())
			}
		default:
			p.refuse(d, "%q is not understood: use connect, send and expect", verb)
		}
	}
	p.writeRequest(option, r)
	if len(statuses)+len(body) > 0 { // any expect rule replaces the default of 2xx and 3xx
		var spans []span
		for n := finalStatuses.first; n <= finalStatuses.last; n++ {
			if !slices.ContainsFunc(statuses, func(passes func(int) bool) bool { return !passes(n) }) {
				spans = extend(spans, n)
			}
		}
		if p.keys.spans("expect_status", spans); len(spans) == 0 {
			p.refuse(option, "no status passes its http-check expect rules: correct them")
		}
	}
	if len(body) > 0 {
		p.keys.set("expect_body", list(body))
	}
}

// optionRequest also reads headers and a body that hide behind the version, as they did before 2.2.
func optionRequest(d *directive) request {
	r := request{method: "OPTIONS", path: cmp.Or(d.arg(0), "/"), version: "HTTP/1.0"}
	if len(d.args) > 1 {
		r.method, r.path = d.arg(0), d.arg(1)
	}
	if len(d.args) > 2 {
		var head string
		head, r.body, _ = strings.Cut(strings.Join(d.args[2:], " "), "\r\n\r\n")
		lines := strings.FieldsFunc(head, func(c rune) bool { return c == '\r' || c == '\n' })
		if len(lines) > 0 {
			r.version, r.headers = strings.TrimSpace(lines[0]), lines[1:]
		}
	}
	return r
}

func (p *prober) amendRequest(d *directive, r *request) {
	for i := 1; i < len(d.args); i += 2 {
		word, formatted := strings.CutSuffix(d.arg(i), "-lf")
		value := d.arg(i + 1)
		if formatted {
			value = p.constant(d, value)
		}
		switch word {
		case "meth":
			r.method = value
		case "uri":
			r.path = value
		case "ver":
			r.version = value
		case "body":
			r.body = value
		case "hdr":
			r.headers = append(r.headers, value+": "+p.constant(d, d.arg(i+2)))
			i++
		case "comment":
		default:
			p.refuse(d, "%q is not understood: use meth, uri, ver, hdr and body", word)
		}
	}
}

func (p *prober) writeRequest(option *directive, r request) {
	if !strings.HasPrefix(r.path, "/") && r.path != "*" && !strings.Contains(r.path, "://") {
		p.refuse(option, "%q is not a path: write the method and then a path such as /health", r.path)
		r.path = "/"
	}
	version, _ := strings.CutPrefix(strings.ToUpper(r.version), "HTTP/")
	if version != "1.0" && version != "1.1" {
		p.refuse(option, "checks cannot speak %q: use HTTP/1.0 or HTTP/1.1", r.version)
		version = "1.1"
	}
	if !utf8.ValidString(r.body + strings.Join(r.headers, " ")) {
		p.refuse(option, "the request is not UTF-8: write it as a tcp-check dialogue")
	}
	p.keys.text("method", r.method)
	p.keys.text("path", r.path)
	p.keys.text("version", version)
	var host string
	r.headers = slices.DeleteFunc(r.headers, func(header string) bool {
		name, value, _ := strings.Cut(header, ":")
		if name = strings.ToLower(name); name == "host" {
			host = strings.TrimSpace(value)
		}
		if !headerLine.MatchString(header) || strings.ContainsAny(host, " \t") {
			p.refuse(option, "the header %.40q is not well formed: correct it", name)
			host = ""
			return true
		}
		return name == "host" || name == "content-length" || name == "connection" // the check writes these
	})
	p.keys.text("host", host)
	p.keys.texts("headers", r.headers)
	p.keys.text("body", r.body)
}

// expectReply returns a test of the status, or one of the body.
func (p *prober) expectReply(d *directive) (status func(int) bool, body table) {
	e, ok := p.expectation(d)
	if !ok || !p.spend(len(e.pattern)) {
		return nil, nil
	}
	switch e.kind {
	case "status":
		var spans []span
		for text := range strings.SplitSeq(e.pattern, ",") {
			s, err := parseSpan(text, "-", 100, 999)
			if spans = append(spans, s); err != nil {
				p.refuse(d, "%v", err)
			}
		}
		return func(n int) bool {
			return slices.ContainsFunc(spans, func(s span) bool { return s.first <= n && n <= s.last }) != e.negate
		}, nil
	case "rstatus":
		p.spend(finalStatuses.last / 16)
		pattern := regexp.MustCompile(e.pattern)
		return func(n int) bool { return pattern.MatchString(strconv.Itoa(n)) != e.negate }, nil
	case "string":
		body.text("text", e.pattern)
	case "rstring":
		body.text("regex", e.pattern)
	default:
		p.refuse(d, "%q is not understood: expect a status, rstatus, string or rstring", e.kind)
		return nil, nil
	}
	body.flag("negate", e.negate)
	return nil, body
}
