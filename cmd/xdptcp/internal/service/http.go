package service

import (
	"bytes"
	"fmt"
	"time"

	"github.com/xdptcp/xdptcp/engine"
)

// DefaultBodySize makes the body "ok".
const DefaultBodySize = 2

// lingerFor is how long input is read and discarded after the last reply.
// Closing at once would answer it with a reset, which can destroy the reply
// before the client has read it (RFC 9112 §9.6).
const lingerFor = 5 * time.Second

type replyKind uint8

const (
	noReply replyKind = iota
	replyOK
	replyOKKeepAlive
	replyOKClose
	replyHead
	replyHeadKeepAlive
	replyHeadClose
	replyContinue
	replyBadRequest
	replyTooLarge
	numReplies
)

// reply is its first bytes, and after them as much filler as makes up its size.
type reply struct {
	start  []byte
	size   int64
	closes bool
}

// site is what all workers share, and only read.
type site struct {
	bodySize int64
	replies  [numReplies]reply
	filler   []byte
}

func newSite(bodySize int64) *site {
	s := &site{bodySize: bodySize, filler: bytes.Repeat([]byte("ok"), blockSize/2)}
	for i, connection := range []string{"", "Connection: keep-alive\r\n", "Connection: close\r\n"} {
		head := fmt.Sprintf("HTTP/1.1 200 OK\r\nContent-Length: %d\r\n%s\r\n", bodySize, connection)
		get, size := replyOK+replyKind(i), int64(len(head))
		closes := get == replyOKClose
		s.replies[get] = reply{append([]byte(head), s.filler[:min(bodySize, blockSize)]...), size + bodySize, closes}
		s.replies[replyHead+replyKind(i)] = reply{[]byte(head), size, closes}
	}
	const refusal = "\r\nContent-Length: 0\r\nConnection: close\r\n\r\n"
	for kind, text := range map[replyKind]string{
		replyContinue:   "HTTP/1.1 100 Continue\r\n\r\n",
		replyBadRequest: "HTTP/1.1 400 Bad Request" + refusal,
		replyTooLarge:   "HTTP/1.1 431 Request Header Fields Too Large" + refusal,
	} {
		s.replies[kind] = reply{[]byte(text), int64(len(text)), kind != replyContinue}
	}
	return s
}

// next returns some of the bytes of r from an offset on.
func (s *site) next(r *reply, offset int64) []byte {
	past := offset - int64(len(r.start))
	if past < 0 {
		return r.start[offset:]
	}
	filler := s.filler[past%2:]
	return filler[:min(int64(len(filler)), r.size-offset)]
}

func replyTo(v verdict, t traits) replyKind {
	switch v {
	case incomplete:
		return noReply
	case wantsContinue:
		return replyContinue
	case malformed:
		return replyBadRequest
	case tooLarge:
		return replyTooLarge
	}
	kind := replyOK
	if t&asksClose != 0 || t&(isHTTP10|asksKeepAlive) == isHTTP10 { // RFC 9112 §9.3
		kind = replyOKClose
	} else if t&isHTTP10 != 0 {
		kind = replyOKKeepAlive
	}
	if t&isHead != 0 {
		kind += replyHead - replyOK
	}
	return kind
}

// exchange is a request being read or a reply being written.
type exchange struct {
	sent   int64
	former uint32 // one more than the reply's place in formerSites, if a predecessor began it
	reply  replyKind
	last   bool // the server is shutting down
	parked bool
	parser
}

func (x *exchange) idle() bool { return x.reply == noReply && x.parser.idle() }

// httpServer is one worker's. Most requests arrive whole and are answered at
// once, so a connection has state only while an exchange is parked, and while
// none is, the store is not even read.
type httpServer struct {
	*site
	current exchange
	store   engine.Store[exchange]
	parked  int

	formerSites []*site
}

// HTTP returns handlers that answer every HTTP/1.0 or 1.1 request with status
// 200 and bodySize bytes of "okok…". Request bodies are read and discarded.
func HTTP(bodySize int64) func(*engine.Worker) *engine.Handler {
	shared := newSite(bodySize)
	return func(*engine.Worker) *engine.Handler {
		s := &httpServer{site: shared}
		return &engine.Handler{
			OnData: s.onData, OnWritable: s.onWritable, OnTimer: hangUp, OnShutdown: s.onShutdown,
			Name: "http", OnSave: s.onSave, OnRestore: s.onRestore,
			OnClose: func(c engine.Conn, _ error) { s.unpark(c) },
		}
	}
}

// unpark returns the connection's exchange, which is valid until the next call.
func (s *httpServer) unpark(c engine.Conn) *exchange {
	x := &s.current
	if s.parked > 0 {
		if stored := s.store.Of(c); stored != nil && stored.parked {
			stored.parked = false
			s.parked--
			*x = *stored
			return x
		}
	}
	*x = exchange{}
	return x
}

func (s *httpServer) park(c engine.Conn, x *exchange) {
	if !x.idle() {
		x.parked = true
		s.parked++
		*s.store.Of(c) = *x
	}
}

func (s *httpServer) onData(c engine.Conn, data []byte) (used int) {
	x := s.unpark(c)
	for used < len(data) && x.reply == noReply {
		n, v := x.parse(data[used:])
		used += n
		if x.reply = replyTo(v, x.traits); x.reply != noReply && !s.write(c, x) {
			return len(data)
		}
	}
	if x.reply != noReply {
		_ = c.Pause() // further requests, and the end of the stream, wait for this reply
	}
	s.park(c, x)
	return used
}

func (s *httpServer) onWritable(c engine.Conn) {
	x := s.unpark(c)
	if x.reply == noReply || s.write(c, x) {
		s.park(c, x)
	}
	if x.reply == noReply {
		_ = c.Resume()
	}
}

func (s *httpServer) onShutdown(c engine.Conn) {
	if x := s.unpark(c); x.idle() {
		hangUp(c) // a drain does not wait for an idle client to close
	} else {
		x.last = true
		s.park(c, x)
	}
}

// write sends what fits of the reply, and reports whether the connection is
// still open for more. Once it is not, Send fails, so later input needs no
// state to be ignored.
func (s *httpServer) write(c engine.Conn, x *exchange) bool {
	r := &s.siteOf(x).replies[x.reply]
	for x.sent < r.size {
		part := s.next(r, x.sent)
		n, err := c.SendStatic(part)
		if err != nil {
			x.reply = noReply
			return false
		}
		if x.sent += int64(n); n < len(part) {
			return true
		}
	}
	x.reply, x.sent, x.former = noReply, 0, 0
	switch {
	case x.last && x.idle():
		hangUp(c)
	case r.closes:
		closeGently(c)
	default:
		return true
	}
	return false
}

func closeGently(c engine.Conn) {
	if c.CloseWrite() == nil {
		_ = c.SetTimer(lingerFor) // fails only if the connection has
	}
}
