package hello

import (
	"bytes"
	"crypto/tls"
	"encoding/hex"
	"io"
	"net"
	"os"
	"slices"
	"strings"
	"testing"
)

// tape plays one stream to crypto/tls and records what it writes.
type tape struct {
	net.Conn
	in  io.Reader
	out bytes.Buffer
}

func (t *tape) Read(b []byte) (int, error)  { return t.in.Read(b) }
func (t *tape) Write(b []byte) (int, error) { return t.out.Write(b) }

func goHello(c *tls.Config) []byte {
	c.InsecureSkipVerify = true
	t := &tape{in: strings.NewReader("")}
	_ = tls.Client(t, c).Handshake()
	return t.out.Bytes()
}

// nameSeenByGo reports whether crypto/tls takes the stream for a hello.
func nameSeenByGo(stream []byte) (name string, ok bool) {
	_ = tls.Server(&tape{in: bytes.NewReader(stream)}, &tls.Config{GetConfigForClient: func(h *tls.ClientHelloInfo) (*tls.Config, error) {
		name, ok = h.ServerName, true
		return nil, io.EOF
	}}).Handshake()
	return name, ok
}

// samples are hellos for App.Example. The files are what openssl s_client sent.
func samples(t testing.TB) [][]byte {
	all := [][]byte{
		goHello(&tls.Config{ServerName: "App.Example"}),
		goHello(&tls.Config{ServerName: "APP.EXAMPLE", MaxVersion: tls.VersionTLS12}),
	}
	for _, name := range []string{"openssl-tls12", "openssl-tls13"} {
		text, err := os.ReadFile("testdata/" + name + ".hex")
		if err != nil {
			t.Fatal(err)
		}
		stream, _ := hex.DecodeString(strings.ReplaceAll(string(text), "\n", ""))
		all = append(all, stream)
	}
	return all
}

func inRecords(message []byte, size int) (stream []byte) {
	for part := range slices.Chunk(message, size) {
		stream = append(append(stream, handshakeRecord, 3, 1, byte(len(part)>>8), byte(len(part))), part...)
	}
	return stream
}

func TestNameIsFoundHoweverTheHelloIsSplit(t *testing.T) {
	p := new(Parser)
	for i, sample := range samples(t) {
		for _, size := range []int{1, 3, 100, maxRecord} {
			stream := inRecords(sample[recordHeader:], size)
			for n := range stream {
				if r := p.Parse(stream[:n]); r.Need <= n || r.Need > len(stream) {
					t.Fatalf("sample %d in records of %d: %d of %d bytes give %+v", i, size, n, len(stream), r)
				}
			}
			if r := p.Parse(append(stream, "\x17\x03\x03early data"...)); !r.Hello || string(r.Name) != "app.example" {
				t.Errorf("sample %d in records of %d: %+v", i, size, r)
			}
		}
	}
}

func vector(width int, text string) string {
	return string([]byte{byte(len(text) >> 16), byte(len(text) >> 8), byte(len(text))}[3-width:]) + text
}

func TestUnusualStreams(t *testing.T) {
	const start = "\x03\x03" + "0123456789abcdef0123456789abcdef" + "\x00" + "\x00\x02\x00\x2f" + "\x01\x00"
	hello := func(body string) string { return string(inRecords([]byte("\x01"+vector(3, body)), maxRecord)) }
	with := func(extensions string) string { return hello(start + vector(2, extensions)) }
	entry := func(name string) string { return "\x00" + vector(2, name) }
	names := func(entries string) string { return "\x00\x00" + vector(2, vector(2, entries)) }
	padding := func(n int) string { return "\x00\x15" + vector(2, strings.Repeat("\x00", n)) }
	for what, c := range map[string]struct{ stream, want string }{
		"no extensions":  {hello(start), "hello "},
		"no name":        {string(goHello(new(tls.Config))), "hello "},
		"a final dot":    {with(names(entry("a.example."))), "hello a.example"},
		"a long one":     {with(padding(30_000) + names(entry("a"))), "hello a"},
		"too long":       {with(padding(33_000) + names(entry("a")))[:9], "none"},
		"two extensions": {with(names(entry("a")) + names(entry("b"))), "none"},
		"two names":      {with(names(entry("a") + entry("b"))), "none"},
		"a cut list":     {with(names(entry("abc")[:4])), "none"},
		"a cut body":     {hello(start[:36]), "none"},
		"SSH":            {"S", "none"},
		"a ServerHello":  {"\x16\x03\x03\x00\x40\x02", "none"},
		"empty records":  {"\x16\x03\x01\x00\x00", "none"},
	} {
		got := "none"
		if r := new(Parser).Parse([]byte(c.stream)); r.Hello {
			got = "hello " + string(r.Name)
		} else if r.Need > 0 {
			got = "more"
		}
		if got != c.want {
			t.Errorf("%s: got %q, want %q", what, got, c.want)
		}
	}
}

func TestParseAllocatesNothing(t *testing.T) {
	p, stream := new(Parser), inRecords(samples(t)[0][recordHeader:], 100)
	if n := testing.AllocsPerRun(10, func() { p.Parse(stream) }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func FuzzParse(f *testing.F) {
	for _, sample := range samples(f) {
		f.Add(sample)
		f.Add(inRecords(sample[recordHeader:], 70))
	}
	p := new(Parser)
	f.Fuzz(func(t *testing.T, stream []byte) {
		before := slices.Clone(stream)
		r := p.Parse(stream)
		if r.Need != 0 && (r.Need <= len(stream) || r.Need > MaxSize) || !bytes.Equal(stream, before) {
			t.Fatalf("%d bytes give %+v, or were changed", len(stream), r)
		}
		if name, ok := nameSeenByGo(stream); ok && r.Hello && !strings.EqualFold(name, string(r.Name)) {
			t.Errorf("we see %q and crypto/tls sees %q", r.Name, name)
		}
	})
}
