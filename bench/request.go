package bench

import (
	"cmp"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/xdptcp/xdptcp/bench/internal/reply"
)

// Request is an HTTP/1.1 request or, if Raw is set, one of another protocol.
type Request struct {
	Weight int // default 1

	Method string // default GET, or POST if there is a body
	Path   string // default Config.Path, or else the target's URL's

	// Header has lines such as "Accept: text/html". Host, Connection and
	// Content-Length replace the generator's own. With "Transfer-Encoding:
	// chunked", the body is sent as one chunk.
	Header []string
	Body   []byte

	// Raw is sent as it is. Its reply ends after ReplyLength bytes or with
	// ReplyDelimiter, and is an error unless it begins with ReplyPrefix.
	Raw                         []byte
	ReplyLength                 int
	ReplyDelimiter, ReplyPrefix []byte
}

const maxWeight = 1_000_000

func (r *Request) isRaw() bool { return len(r.Raw) > 0 }

func (r *Request) method() string {
	if r.Body != nil {
		return cmp.Or(r.Method, "POST")
	}
	return cmp.Or(r.Method, "GET")
}

// header returns the value of a header, in lower case.
func (r *Request) header(name string) (value string, given bool) {
	for _, line := range r.Header {
		if has, value, _ := strings.Cut(line, ":"); strings.EqualFold(has, name) {
			return strings.ToLower(strings.TrimSpace(value)), true
		}
	}
	return "", false
}

func (r *Request) asksToClose() bool {
	value, _ := r.header("Connection")
	return strings.Contains(value, "close")
}

// isToken reports whether text can be a method or a header's name (RFC 9110 §5.6.2).
func isToken(text string) bool {
	return text != "" && isVisible(text) && !strings.ContainsAny(text, `"(),/:;<=>?@[\]{}`)
}

func isVisible(text string) bool {
	return !strings.ContainsFunc(text, func(r rune) bool { return r <= ' ' || r > '~' })
}

func checkPathAndHost(path, host string) error {
	if path != "" && path[0] != '/' || !isVisible(path+host) {
		return errors.New("the path or host cannot go in a request: start the path with /, and percent-encode spaces")
	}
	return nil
}

// Check returns what [Run] would refuse in the request.
func (r *Request) Check() error {
	switch {
	case r.Weight < 0 || r.Weight > maxWeight:
		return fmt.Errorf("the weight is not possible: give one from 1 to %d", maxWeight)
	case max(len(r.Body), len(r.Raw), r.ReplyLength, len(r.ReplyPrefix)) > reply.MaxLength:
		return errors.New("a request or its reply is above 1 GiB: use stream mode for bulk data")
	case r.isRaw():
		return r.checkRaw()
	case r.ReplyLength != 0 || len(r.ReplyDelimiter)+len(r.ReplyPrefix) > 0:
		return errors.New("an HTTP reply says itself where it ends: describe the reply only for a raw request")
	case !isToken(r.method()) || r.Method == "CONNECT":
		return fmt.Errorf("the method %q cannot be used: give one such as GET, HEAD or POST", r.Method)
	}
	return cmp.Or(checkPathAndHost(r.Path, ""), r.checkHeader())
}

func (r *Request) checkRaw() error {
	switch {
	case r.Method+r.Path != "" || len(r.Header) > 0 || r.Body != nil:
		return errors.New("a raw request is sent as it is: leave out the method, path, headers and body")
	case r.ReplyLength < 0 || (r.ReplyLength > 0) == (len(r.ReplyDelimiter) > 0):
		return errors.New("the reply to a raw request needs one end: give either its length or its delimiter")
	case r.ReplyLength > 0 && len(r.ReplyPrefix) > r.ReplyLength:
		return errors.New("the reply's prefix is longer than the reply: correct one of them")
	}
	return nil
}

func (r *Request) checkHeader() error {
	for i, line := range r.Header {
		name, value, ok := strings.Cut(line, ":")
		if !ok || !isToken(name) || strings.ContainsFunc(value, func(r rune) bool { return r < ' ' && r != '\t' || r == 0x7f }) {
			return fmt.Errorf("header %d cannot go in a request: give one line such as 'Accept: text/html'", i+1)
		}
		_, repeated := (&Request{Header: r.Header[:i]}).header(name)
		if repeated && slices.Contains([]string{"host", "connection", "content-length", "transfer-encoding"}, strings.ToLower(name)) {
			return fmt.Errorf("there are two %s headers: give one", name)
		}
	}
	length, hasLength := r.header("Content-Length")
	coding, hasCoding := r.header("Transfer-Encoding")
	switch {
	case hasLength && length != strconv.Itoa(len(r.Body)):
		return fmt.Errorf("the body has %d bytes, which is not its Content-Length: leave that header out", len(r.Body))
	case hasCoding && (hasLength || !strings.HasSuffix(coding, "chunked")):
		return errors.New("the body would have no clear end: end Transfer-Encoding with chunked, and leave out Content-Length")
	}
	return nil
}

// checkRequests also finds the parts of a configuration that would override each other.
func (c *Config) checkRequests() error {
	if err := checkPathAndHost(c.Path, c.Host); err != nil {
		return err
	}
	if len(c.Requests) > 0 && (c.EchoSize > 0 || c.Mode == Hold || c.Mode == Stream && c.Direction != Receive) {
		return errors.New("the requests would not be sent: use rr, cps or a stream that receives, and no echo size")
	}
	for _, r := range c.Requests {
		_, hasHost := r.header("Host")
		switch err := r.Check(); {
		case err != nil:
			return err
		case r.isRaw() != c.Requests[0].isRaw():
			return errors.New("raw and HTTP requests cannot share connections: give one kind")
		case hasHost && c.Host != "":
			return errors.New("the host is given twice: leave out the host or the Host header")
		case r.asksToClose() && (c.Pipeline > 1 || c.PerConnection > 1):
			return errors.New("a connection ends with its Connection: close header: leave that out to make more requests on it")
		}
	}
	for _, u := range c.URLs {
		if err := c.checkURL(&u); err != nil {
			return err
		}
	}
	return nil
}

func (c *Config) checkURL(u *url.URL) error {
	some := func(f func(Request) bool) bool { return slices.ContainsFunc(c.Requests, f) }
	switch {
	case u.Scheme != "" && u.Scheme != "http":
		return fmt.Errorf("the generator does not speak %s: give an http:// URL", u.Scheme)
	case u.Scheme != "" && (!c.makesRequests() || c.EchoSize > 0 || some(func(r Request) bool { return r.isRaw() })):
		return errors.New("a target is a URL, but this run makes no HTTP requests: give a host and port")
	case len(u.RequestURI()) > 1 && (c.Path != "" || len(c.Requests) > 0 && !some(func(r Request) bool { return r.Path == "" })):
		return errors.New("the path is given twice: leave it out of the target's URL")
	case u.User != nil && some(func(r Request) bool { _, given := r.header("Authorization"); return given }):
		return errors.New("the user is given twice: leave it out of the URL, or leave out the Authorization header")
	}
	return checkPathAndHost(u.RequestURI(), u.Host)
}

func (c *Config) makesRequests() bool {
	asked := len(c.Requests) > 0 || c.Path+c.Host != "" || slices.ContainsFunc(c.URLs, func(u url.URL) bool { return u.Scheme != "" })
	return c.Mode.timesRequests() || c.Mode == Stream && c.Direction == Receive && asked
}

// url returns what a target's requests have unless they say otherwise.
func (c *Config) url(target int) url.URL {
	if len(c.URLs) == 0 {
		return url.URL{}
	}
	return c.URLs[target]
}

// workload describes the requests, without any part that could be secret.
func (c *Config) workload() string {
	var r Request
	switch {
	case !c.makesRequests():
		return map[Mode]string{Stream: string(c.Direction)}[c.Mode]
	case c.EchoSize > 0:
		return fmt.Sprintf("echoes of %d bytes", c.EchoSize)
	case len(c.Requests) > 1:
		return fmt.Sprintf("%d weighted requests", len(c.Requests))
	case len(c.Requests) == 1:
		r = c.Requests[0]
	}
	if r.isRaw() {
		return fmt.Sprintf("raw requests of %d bytes", len(r.Raw))
	}
	var paths []string
	for i := range c.Targets {
		u := c.url(i)
		path := cmp.Or(r.Path, c.Path, u.RequestURI())
		if path = path[:strings.IndexAny(path+"?", "?;")]; !slices.Contains(paths, path) {
			paths = append(paths, path)
		}
	}
	return r.method() + " " + strings.Join(paths, ", ")
}
