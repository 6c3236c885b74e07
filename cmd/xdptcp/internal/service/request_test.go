package service

import (
	"bufio"
	"bytes"
	"io"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
	"testing"
)

const get = "GET / HTTP/1.1\r\nHost: a\r\n\r\n"

func withHeaders(headers ...string) string {
	return "POST /x HTTP/1.1\r\nHost: a\r\n" + strings.Join(headers, "\r\n") + "\r\n\r\n"
}

func ofSize(n int) string {
	return withHeaders("Cookie: " + strings.Repeat("c", n-len(withHeaders("Cookie: "))))
}

var (
	long    = strings.Repeat("a", 500)
	chunked = withHeaders("Transfer-Encoding: chunked")
	ok      = []replyKind{replyOK}
	bad     = []replyKind{replyBadRequest}
)

var streams = map[string]struct {
	text string
	want []replyKind
}{
	"plain":                 {get, ok},
	"unfinished":            {get[:len(get)-1], nil},
	"pipelined":             {get + get + get[:9], []replyKind{replyOK, replyOK}},
	"bare line feeds":       {"GET / HTTP/1.1\nHost: a\n\n", ok},
	"leading empty line":    {"\r\n" + get, ok},
	"HEAD":                  {"HEAD / HTTP/1.1\r\n\r\n" + get, []replyKind{replyHead, replyOK}},
	"HEAD 1.0":              {"HEAD / HTTP/1.0\r\n\r\n", []replyKind{replyHeadClose}},
	"1.0":                   {"GET / HTTP/1.0\r\n\r\n", []replyKind{replyOKClose}},
	"1.0 kept alive":        {"GET / HTTP/1.0\r\nconnection: Keep-Alive\r\n\r\n", []replyKind{replyOKKeepAlive}},
	"close in a list":       {withHeaders("CONNECTION: TE,\tClose "), []replyKind{replyOKClose}},
	"close elsewhere":       {withHeaders("X-Connection: close", "Connection: closed"), ok},
	"long target":           {"GET /" + long + " HTTP/1.0\r\n\r\n", []replyKind{replyOKClose}},
	"long name":             {withHeaders(long + ": b"), ok},
	"body":                  {withHeaders("Content-Length: 27") + get + get, []replyKind{replyOK, replyOK}},
	"short body":            {withHeaders("Content-Length: 28") + get, nil},
	"empty body":            {withHeaders("Content-Length: 0"), ok},
	"chunks":                {chunked + "1B;x=y\r\n" + get + "\r\n1\r\n\n\r\n0\r\nSum: 1\r\n\r\n" + get, []replyKind{replyOK, replyOK}},
	"compressed chunks":     {withHeaders("Transfer-Encoding: gzip, chunked") + "0\r\n\r\n", ok},
	"continue":              {withHeaders("Expect: 100-continue", "Content-Length: 1") + "x", []replyKind{replyContinue, replyOK}},
	"largest head":          {ofSize(maxHead) + ofSize(maxHead), []replyKind{replyOK, replyOK}},
	"head too large":        {ofSize(maxHead + 1), []replyKind{replyTooLarge}},
	"endless empty lines":   {strings.Repeat("\n", maxHead+1), []replyKind{replyTooLarge}},
	"endless line":          {strings.Repeat("a", maxHead+1), []replyKind{replyTooLarge}},
	"long framing header":   {withHeaders("Connection: " + long), []replyKind{replyTooLarge}},
	"not HTTP":              {"hello\r\n", bad},
	"HTTP/2":                {"PRI * HTTP/2.0\r\n\r\n", bad},
	"no target":             {"OPTIONS HTTP/1.1\r\n\r\n", bad},
	"no colon":              {withHeaders("Accept"), bad},
	"space before colon":    {withHeaders("Content-Length : 1"), bad},
	"folded":                {withHeaders("A: b", " c: d"), bad},
	"signed length":         {withHeaders("Content-Length: +1"), bad},
	"hexadecimal length":    {withHeaders("Content-Length: 1a"), bad},
	"overflowing length":    {withHeaders("Content-Length: 18446744073709551617"), bad},
	"two lengths":           {withHeaders("Content-Length: 1", "Content-Length: 2"), bad},
	"length and chunks":     {withHeaders("Content-Length: 1", "Transfer-Encoding: chunked"), bad},
	"chunked is not last":   {withHeaders("Transfer-Encoding: chunked", "Transfer-Encoding: gzip"), bad},
	"bad chunk size":        {chunked + "g\r\n", bad},
	"chunk beyond its size": {chunked + "1\r\nab\r\n", bad},
}

type finding struct {
	reply replyKind
	end   int
}

// findAll parses a stream in pieces of the sizes that cut returns.
func findAll(stream []byte, cut func() int) (found []finding) {
	var p parser
	for at, end := 0, 0; at < len(stream); {
		if at == end {
			end = min(at+cut(), len(stream))
		}
		n, v := p.parse(stream[at:end])
		if at += n; v != incomplete {
			found = append(found, finding{replyTo(v, p.traits), at})
		}
		if v == malformed || v == tooLarge {
			break
		}
	}
	return found
}

func whole() int { return 1 << 30 }

func TestRequests(t *testing.T) {
	for name, stream := range streams {
		for _, size := range []int{whole(), 1, 2, 7, lineKept, 1460} {
			var got []replyKind
			for _, f := range findAll([]byte(stream.text), func() int { return size }) {
				got = append(got, f.reply)
			}
			if !slices.Equal(got, stream.want) {
				t.Errorf("%s in pieces of %d: replies %v, want %v", name, size, got, stream.want)
			}
		}
	}
}

func FuzzSplitting(f *testing.F) {
	for _, stream := range streams {
		f.Add([]byte(stream.text), uint64(1))
	}
	f.Fuzz(func(t *testing.T, stream []byte, seed uint64) {
		random := rand.New(rand.NewPCG(seed, 0))
		want := findAll(stream, whole)
		got := findAll(stream, func() int { return 1 + random.IntN(1<<random.IntN(9)) })
		if !slices.Equal(got, want) {
			t.Fatalf("in pieces %v, whole %v", got, want)
		}
		want = slices.DeleteFunc(want, func(f finding) bool { return f.reply >= replyContinue })
		if end, ok := endForNetHTTP(stream); ok && len(want) > 0 && want[0].end != end {
			t.Fatalf("the first request ends at %d, and for net/http at %d", want[0].end, end)
		}
	})
}

func endForNetHTTP(stream []byte) (end int, ok bool) {
	source := bytes.NewReader(stream)
	r := bufio.NewReader(source)
	req, err := http.ReadRequest(r)
	if err == nil {
		_, err = io.Copy(io.Discard, req.Body)
	}
	return len(stream) - source.Len() - r.Buffered(), err == nil
}

func BenchmarkParse(b *testing.B) {
	request := []byte("GET / HTTP/1.1\r\nHost: 198.18.0.1\r\n\r\n")
	for b.Loop() {
		var p parser
		if _, v := p.parse(request); v != complete {
			b.Fatal(v)
		}
	}
}
