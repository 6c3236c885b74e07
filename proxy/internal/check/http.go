package check

import (
	"bufio"
	"bytes"
	"cmp"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/xdptcp/xdptcp/proxy/internal/config"
)

func (p *Probe) request() string {
	k := p.Check
	lines := []string{fmt.Sprintf("%s %s HTTP/%s", k.Method, k.Path, k.Version)}
	supply := func(name, value string) {
		if !slices.ContainsFunc(k.Headers, func(h string) bool { return strings.HasPrefix(strings.ToLower(h), strings.ToLower(name)+":") }) {
			lines = append(lines, name+": "+value)
		}
	}
	if k.Host != "" || k.Version != "1.0" {
		supply("Host", cmp.Or(k.Host, p.Host, p.raw.RemoteAddr().String()))
	}
	supply("User-Agent", "xdptcp-check")
	supply("Connection", "close")
	if k.Body != "" || k.Method == http.MethodPost || k.Method == http.MethodPut {
		supply("Content-Length", strconv.Itoa(len(k.Body)))
	}
	return strings.Join(append(lines, k.Headers...), "\r\n") + "\r\n\r\n" + k.Body
}

// http asks no more of a reply than it must, as many come from shell scripts.
func (p *Probe) http() (string, error) {
	if err := p.send(p.request()); err != nil {
		return "", err
	}
	in := bufio.NewReader(p.stream)
	status, err := finalStatus(in)
	switch {
	case err != nil:
		return "", err
	case !p.Check.Statuses.Contain(status):
		return "", fmt.Errorf("HTTP status %d", status)
	case len(p.Check.ExpectBody) > 0:
		err = p.judgeBody(in)
	}
	return fmt.Sprint("HTTP status ", status), err
}

// finalStatus skips interim responses (RFC 9110 §15.2), and leaves the final one unread.
func finalStatus(in *bufio.Reader) (int, error) {
	for {
		line, err := in.Peek(len("HTTP/1.1 200"))
		if err != nil {
			return 0, incomplete(line, err)
		}
		status, err := strconv.Atoi(string(line[len(line)-3:]))
		if err != nil || !bytes.HasPrefix(line, []byte("HTTP/1.")) {
			return 0, unexpected(line)
		}
		if status/100 != 1 || status == http.StatusSwitchingProtocols {
			return status, nil
		}
		for len(bytes.TrimSpace(line)) > 0 {
			if line, err = in.ReadSlice('\n'); err != nil {
				return 0, incomplete(line, err)
			}
		}
	}
}

func (p *Probe) judgeBody(in *bufio.Reader) error {
	response, err := http.ReadResponse(in, &http.Request{Method: p.Check.Method}) //nolint:bodyclose // that would read it to its end
	if err != nil {
		return fmt.Errorf("HTTP headers: %.120s", incomplete(nil, err).Error())
	}
	var body reply
	for _, e := range p.Check.ExpectBody {
		if err := body.expectInBody(&e, response.Body); err != nil {
			return fmt.Errorf("HTTP body: %w", err)
		}
	}
	return nil
}

// expectInBody differs from expect in that a body may be empty, and that an
// expression may refer to its end.
func (r *reply) expectInBody(e *config.Expectation, body io.Reader) error {
	for r.end == nil && (e.Regexp != nil || len(r.data) == 0) {
		r.readMore(body)
	}
	if len(r.data) == 0 && r.whole() && matches(e, nil) != e.Negate {
		return nil
	}
	return r.expect(e, body)
}
