package bench

import (
	"bytes"
	"cmp"
	"encoding/base64"
	"fmt"
	"net/url"
	"slices"
	"strings"

	"github.com/xdptcp/xdptcp/bench/internal/reply"
)

// joinedBody is the longest body that is copied behind each head, to be sent in one call.
const joinedBody = 1024

// message is a request as it is sent. Workers share it and only read it.
type message struct {
	head     []byte
	lastHead []byte // for a connection's last request
	body     []byte

	shape        *reply.Shape // nil for HTTP
	bodiless     bool         // the reply to HEAD
	alwaysLast   bool
	serverCloses bool // after lastHead, so that no local port waits in TIME-WAIT
}

// script is what is sent to a target.
type script struct {
	messages []message
	upTo     []uint64 // for each message, the sum of the weights so far
	stride   uint64
}

// pick returns the next message. It is short enough to be inlined.
func (s *script) pick(position *uint64) int32 {
	if len(s.messages) == 1 {
		return 0
	}
	return s.pickByWeight(position)
}

// pickByWeight has a stride that is coprime to the sum of the weights, so each round
// of that many is exact, and near its golden section, so they mix evenly.
func (s *script) pickByWeight(position *uint64) int32 {
	*position = (*position + s.stride) % s.upTo[len(s.upTo)-1]
	i, _ := slices.BinarySearch(s.upTo, *position+1)
	return int32(i)
}

func coprime(a, b uint64) bool {
	for b != 0 {
		a, b = b, a%b
	}
	return a == 1
}

// scripts returns one for each target, which is nil if nothing is sent.
func (c *Config) scripts() []*script {
	scripts := make([]*script, len(c.Targets))
	if !c.makesRequests() {
		return scripts
	}
	requests := c.framedRequests()
	for i, addr := range c.Targets {
		s, u, total := new(script), c.url(i), uint64(0)
		u.Host = cmp.Or(c.Host, u.Host, addr.String())
		for _, r := range requests {
			r.Path = cmp.Or(r.Path, c.Path, u.RequestURI())
			total += uint64(max(r.Weight, 1))
			s.messages, s.upTo = append(s.messages, r.message(&u)), append(s.upTo, total)
		}
		for s.stride = uint64(0.618 * float64(total)); !coprime(s.stride, total); {
			s.stride++
		}
		scripts[i] = s
	}
	return scripts
}

// framedRequests returns the requests with bodies of their own, as they go on the wire.
func (c *Config) framedRequests() []Request {
	if c.EchoSize > 0 {
		echo := make([]byte, c.EchoSize)
		for i := range echo {
			echo[i] = byte(i % 251)
		}
		return []Request{{Raw: echo, ReplyPrefix: echo, ReplyLength: len(echo)}}
	}
	requests := slices.Clone(c.Requests)
	if len(requests) == 0 {
		requests = []Request{{}}
	}
	for i := range requests {
		r := &requests[i]
		r.Method = r.method()
		_, hasLength := r.header("Content-Length")
		switch _, chunked := r.header("Transfer-Encoding"); {
		case chunked && len(r.Body) > 0:
			r.Body = fmt.Appendf(nil, "%x\r\n%s\r\n0\r\n\r\n", len(r.Body), r.Body)
		case chunked:
			r.Body = []byte("0\r\n\r\n")
		case !hasLength && (r.Body != nil || slices.Contains([]string{"POST", "PUT", "PATCH"}, r.Method)): // RFC 9110 §8.6
			r.Header = append(slices.Clip(r.Header), fmt.Sprint("Content-Length: ", len(r.Body)))
			fallthrough
		default:
			r.Body = bytes.Clone(r.Body) // SendStatic may keep it beyond the run
		}
	}
	return requests
}

func (r *Request) message(u *url.URL) message {
	if r.isRaw() {
		return message{head: r.Raw, lastHead: r.Raw, shape: reply.NewShape(r.ReplyPrefix, r.ReplyDelimiter, r.ReplyLength)}
	}
	lines := []string{r.Method + " " + r.Path + " HTTP/1.1"}
	if _, given := r.header("Host"); !given {
		lines = append(lines, "Host: "+u.Host)
	}
	if u.User != nil {
		password, _ := u.User.Password()
		lines = append(lines, "Authorization: Basic "+base64.StdEncoding.EncodeToString([]byte(u.User.Username()+":"+password)))
	}
	head, closing := strings.Join(append(lines, r.Header...), "\r\n"), "\r\nConnection: close"
	m := message{body: r.Body, bodiless: r.Method == "HEAD", alwaysLast: r.asksToClose(), serverCloses: true}
	if _, given := r.header("Connection"); given {
		closing, m.serverCloses = "", m.alwaysLast
	}
	m.head, m.lastHead = []byte(head+"\r\n\r\n"), []byte(head+closing+"\r\n\r\n")
	if len(m.body) <= joinedBody {
		m.head, m.lastHead, m.body = append(m.head, m.body...), append(m.lastHead, m.body...), nil
	}
	return m
}
