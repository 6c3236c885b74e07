package reply

import (
	"strings"
	"testing"
)

const ok = "HTTP/1.1 200 OK\r\n"

type verdict struct {
	result       Result
	status       uint16
	close, atEOF bool
}

var responses = map[string]verdict{
	ok + "Content-Length: 2\r\n\r\nok":                                                         {Done, 200, false, false},
	ok + "content-LENGTH:0\r\nConnection: Close\r\n\r\n":                                       {Done, 200, true, false},
	ok + "X-Long: " + strings.Repeat("x", 300) + "\r\nContent-Length: 1\r\n\r\n\n":             {Done, 200, false, false},
	ok + "Transfer-Encoding: gzip, chunked\r\n\r\nA;x=y\r\n0123456789\r\n1\r\n\n\r\n0\r\n\r\n": {Done, 200, false, false},
	ok + "Transfer-Encoding: chunked\r\nContent-Length: 9\r\n\r\n0\r\nTrailer: 1\r\n\r\n":      {Done, 200, false, false},
	"HTTP/1.1 100 Continue\r\n\r\n" + ok + "Content-Length: 1\r\n\r\nx":                        {Done, 200, false, false},
	"HTTP/1.1 304 Not Modified\r\nContent-Length: 10\r\n\r\n":                                  {Done, 304, false, false},
	"HTTP/1.1 101 Switching Protocols\r\n\r\n":                                                 {Done, 101, true, false},
	"HTTP/1.1 204\n\n": {Done, 204, false, false},
	"HTTP/1.0 503 Busy\r\nContent-Length: 0\r\n\r\n":                         {Done, 503, true, false},
	"HTTP/1.0 200 OK\r\nConnection: keep-alive\r\nContent-Length: 0\r\n\r\n": {Done, 200, false, false},
	ok + "\r\nuntil the end":                                                 {More, 200, true, true},
	ok + "Content-Length: 3\r\n\r\nok":                                       {More, 200, false, false},
	"SSH-2.0-OpenSSH":                                                        {result: Invalid},
	"HTTP/1.1 2x0 OK\r\n":                                                    {result: Invalid},
	ok + "Content-Length: -1\r\n":                                            {result: Invalid},
	ok + "Transfer-Encoding: chunked\r\n\r\nzz\r\n":                          {result: Invalid},
	ok + "Transfer-Encoding: chunked\r\n\r\n1\r\nlong\r\n":                   {result: Invalid},
}

// parse feeds text in pieces and returns how much of it was taken.
func parse(text string, piece int, memo *Memo) (taken int, v verdict) {
	var p Parser
	for taken < len(text) && v.result == More {
		var n int
		n, v.result = p.Feed([]byte(text[taken:min(taken+piece, len(text))]), memo)
		taken += n
	}
	if v.result == Invalid {
		return 0, v
	}
	return taken, verdict{v.result, p.Status, p.Close, p.EndsAtEOF()}
}

func TestResponsesEndWhereTheyShouldHoweverSplit(t *testing.T) {
	var memo Memo
	for text, want := range responses {
		stream := text
		if want.result == Done {
			stream += ok
		}
		for piece := 1; piece <= len(stream)+1; piece++ {
			if taken, got := parse(stream, piece, &memo); got != want || want.result != Invalid && taken != len(text) {
				t.Fatalf("%q in pieces of %d: took %d, got %+v, want %+v", text, piece, taken, got, want)
			}
		}
	}
}

func TestReplyToHEADEndsWithItsHeader(t *testing.T) {
	var memo Memo
	for _, text := range []string{ok + "Content-Length: 5\r\n\r\n", ok + "Transfer-Encoding: chunked\r\n\r\n", ok + "\r\n"} {
		for _, bodiless := range []bool{false, true, false} { // the same header, from the memo
			var p Parser
			p.Reset(bodiless)
			if n, result := p.Feed([]byte(text), &memo); n != len(text) || (result == Done) != bodiless || bodiless && p.Close {
				t.Errorf("%q, bodiless %t: took %d, result %d, close %t", text, bodiless, n, result, p.Close)
			}
		}
	}
}

func FuzzSplittingAndTheMemoChangeNothing(f *testing.F) {
	for text := range responses {
		f.Add(text, uint8(3))
	}
	f.Fuzz(func(t *testing.T, text string, piece uint8) {
		var memo Memo
		wantTaken, want := parse(text, len(text), &memo)
		for _, size := range []int{len(text), int(piece) + 1} {
			if taken, got := parse(text, size, &memo); taken != wantTaken || got != want {
				t.Fatalf("in pieces of %d: took %d and got %+v, but whole %d and %+v", size, taken, got, wantTaken, want)
			}
		}
	})
}
