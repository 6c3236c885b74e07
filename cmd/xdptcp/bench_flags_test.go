package main

import (
	"fmt"
	"net/netip"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/xdptcp/xdptcp/bench"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
)

// configureBench does all that the command does before it opens an engine.
func configureBench(mode string, args ...string) (*benchFlags, error) {
	f := new(benchFlags)
	if err := f.command().ParseFlags(args); err != nil {
		return nil, err
	}
	return f, f.configure(bench.Mode(mode))
}

func TestNoBenchFlagIsSilentlyIgnored(t *testing.T) {
	dir := t.TempDir()
	must(t, os.WriteFile(dir+"/body", []byte("from a file"), 0o600))
	must(t, os.WriteFile(dir+"/requests", []byte("2 GET /a\n1 GET /b\n"), 0o600))
	const all, timed, sending = "rr cps stream hold", "rr cps", "rr cps stream"
	// Each flag with a value, the modes that it works in, and what it needs.
	flags := map[string]struct{ value, modes, with string }{
		"target": {"198.18.0.3:80", all, ""}, "connections": {"2k", all, ""}, "duration": {"3", all, ""}, "ramp": {"1s", all, ""},
		"timeout": {"1s", all, ""}, "local": {"198.18.0.2", all, ""}, "wait": {"1s", all, ""}, "start-at": {"2200-01-01T00:00:00Z", all, ""},
		"serve-http": {":8080", all, ""}, "http-size": {"1K", all, "--serve-http=:8081"}, "json": {"true", all, ""}, "report": {"r.html", all, ""},
		"rate": {"10k", timed, ""}, "steps": {"1k,2k", timed, ""}, "search-p99": {"5ms", timed, ""}, "search-errors": {"1%", timed, "--search-p99=5ms"},
		"in-flight": {"2", "rr", ""}, "pipeline": {"2", "rr", ""}, "requests-per-connection": {"9", "rr", ""}, "think": {"1s", "rr", ""},
		"echo-size": {"64", timed, ""}, "direction": {"both", "stream", ""},
		"path": {"/p", sending, ""}, "host": {"h", sending, ""}, "method": {"PUT", sending, ""}, "header": {"A:b", sending, ""},
		"body": {"b", sending, ""}, "body-file": {dir + "/body", sending, ""}, "requests": {dir + "/requests", sending, ""},
		"raw": {"PING", sending, "--reply-length=7"}, "reply-length": {"7", sending, "--raw=PING"}, "reply-until": {"G", sending, "--raw=PING"},
		"reply-prefix": {"+", sending, "--raw=PING --reply-length=7"},
	}
	// Flags of different groups here describe different requests, or different rates.
	rivals := [][]string{
		{"echo-size", "direction", "raw reply-length reply-until reply-prefix", "path host method header body body-file requests"},
		{"requests", "path method body body-file"}, {"body", "body-file"}, {"reply-until", "raw reply-length reply-prefix"},
		{"steps", "rate search-p99 search-errors"},
	}
	shared := new(cobra.Command)
	new(engineFlags).register(shared)
	newBenchCommand().Flags().VisitAll(func(f *pflag.Flag) {
		if _, known := flags[f.Name]; !known && shared.Flags().Lookup(f.Name) == nil {
			t.Errorf("--%s is not in the table", f.Name)
		}
	})

	effect := func(mode string, args []string) (any, error) {
		f, err := configureBench(mode, append([]string{"--target=198.18.0.1:80"}, args...)...)
		if err != nil {
			return nil, err
		}
		return []any{f.load, f.serveHTTP, f.bodySize, f.output}, nil
	}
	for mode := range strings.FieldsSeq(all) {
		for a, first := range flags {
			for b, second := range flags {
				if a > b || a != b && testing.Short() {
					continue
				}
				works := strings.Contains(first.modes, mode) && strings.Contains(second.modes, mode)
				for _, groups := range rivals {
					of := func(name string) int {
						return slices.IndexFunc(groups, func(g string) bool { return slices.Contains(strings.Fields(g), name) })
					}
					works = works && (of(a) < 0 || of(b) < 0 || of(a) == of(b))
				}
				args := strings.Fields(fmt.Sprintf("--%s=%s --%s=%s %s %s", a, first.value, b, second.value, first.with, second.with))
				slices.Sort(args)
				args = slices.Compact(args)
				with, err := effect(mode, args)
				if (err == nil) != works || err != nil && !strings.Contains(err.Error(), "--") {
					t.Errorf("%s %v: %v", mode, args, err)
				}
				for i := 0; i < len(args) && err == nil; i++ {
					if without, _ := effect(mode, slices.Delete(slices.Clone(args), i, i+1)); reflect.DeepEqual(with, without) {
						t.Errorf("%s %v: %s changes nothing", mode, args, args[i])
					}
				}
			}
		}
	}
}

func TestWrongBenchUsage(t *testing.T) {
	const to = " --target 198.18.0.1:80 "
	for args, want := range map[string]string{
		"rr --target https://u:hunter2@198.18.0.1/":       "does not speak TLS",
		"rr --target redis://198.18.0.1":                  "--raw",
		"rr --target 198.18.0.1":                          "host and port",
		"rr --target 198.18.0.1:80/cart":                  "only in a URL",
		"rr --target http://198.18.0.1/a --path /b":       "given twice",
		"hold --target http://198.18.0.1/a":               "no HTTP requests",
		"rr --target http://198.18.0.1 --echo-size 1":     "no HTTP requests",
		"rr" + to + "--host a -H host:b":                  "given twice",
		"rr" + to + "-H Connection:close --pipeline 2":    "leave that out",
		"rr" + to + "--http-size 1K":                      "without --serve-http",
		"rr" + to + "--listen-on-all":                     "without --serve-http",
		"rr" + to + "--steps 1k:1s -d 5":                  "--duration has no effect",
		"rr" + to + "--steps 5k..1k+1k":                   "10k..50k+10k",
		"rr" + to + "--steps 1..1M+1":                     "up to 256",
		"rr" + to + "--local 2001:db8::2":                 "no local address is of the family",
		"rr http://u:hunter2@198.18.0.1/":                 "--target before",
		"rr" + to + "--local 198.19.255.0/24":             "no address of this host",
		"rr" + to + "--raw PING":                          "--reply-until",
		"rr" + to + `--raw \q --reply-length 1`:           `\xHH`,
		"rr" + to + "-c 1.5":                              "whole number",
		"rr" + to + "-R nan":                              "10k",
		"rr" + to + "--think 5":                           "with its unit",
		"rr" + to + "--search-p99 1s --search-errors 0.1": "0.1%",
		"rr" + to + "--start-at 2001-01-01T00:00:00Z":     "has passed",
		"merge":               "nothing to merge",
		"merge a.json -R 100": "unknown shorthand",
	} {
		var stdout, stderr strings.Builder
		if status := run(strings.Fields("bench "+args), &stdout, &stderr); status != exitUsage || strings.Contains(stderr.String(), "hunter2") {
			t.Errorf("%s: exit status %d", args, status)
		}
		wantErrorLine(t, stderr.String(), want)
	}
}

func TestHarmlessFlagsOfTheFirstReleaseStillRun(t *testing.T) {
	for args, note := range map[string]string{
		"hold --rate 0": "--rate", "hold --path /": "--path", "stream --direction send --host=": "--host", "rr --echo-size 1 --path /": "--path",
		"rr --direction receive": "--direction", "cps --http-size 2": "--http-size", "rr --local 198.18.0.2 --local 2001:db8::2": "--local", "rr --report=": "",
	} {
		words := strings.Fields(args + " --target 198.18.0.1:80")
		if f, err := configureBench(words[0], words[1:]...); err != nil || !strings.HasPrefix(strings.Join(f.notes, ""), note) {
			t.Errorf("%s: got %v and the notes %q", args, err, f.notes)
		}
	}
}

func TestBenchValues(t *testing.T) {
	f, err := configureBench("rr", "--target", "198.18.0.1:80", "-c1.1k", "-d", "30", "--steps", "500:2s, 1k..2k+0.5k",
		"--raw", `a\r\n\t\0\\\xfF`, "--reply-length", "1K", "--start-at", "@9000000000.5")
	must(t, err)
	if l := f.load; l.Connections != 1100 || l.Duration != 30*time.Second || fmt.Sprint(l.Steps) != "[{500 2s} {1000 0s} {1500 0s} {2000 0s}]" ||
		string(l.Requests[0].Raw) != "a\r\n\t\x00\\\xff" || l.StartAt.UnixMilli() != 9000000000500 {
		t.Errorf("got %+v", l)
	}
}

func TestNameStandsForAllItsAddresses(t *testing.T) {
	before := resolver
	defer func() { resolver = before }()
	resolver = labtest.Resolver(func() ([]netip.Addr, bool) {
		return []netip.Addr{netip.MustParseAddr("198.18.0.3"), netip.MustParseAddr("198.18.0.1"), netip.MustParseAddr("2001:db8::1")}, true
	})
	for args, want := range map[string]string{
		"shop.test:80 --local 2001:db8::2":    "[198.18.0.1:80 198.18.0.3:80 [2001:db8::1]:80] shop.test / 0",
		"shop.test:81":                        "[198.18.0.1:81 198.18.0.3:81] shop.test:81 / 1",
		"http://shop.test/a%20b?c#frag -c 1 ": "[198.18.0.1:80] shop.test /a%20b?c 2",
	} {
		f, err := configureBench("rr", strings.Fields("--local 198.18.0.2 --target "+args)...)
		must(t, err)
		if u := f.load.URLs[0]; fmt.Sprintf("%v %s %s %d", f.load.Targets, u.Host, u.RequestURI(), len(f.warnings)) != want {
			t.Errorf("%s: got %v, %v and %q", args, f.load.Targets, f.load.URLs, f.warnings)
		}
	}
}

func TestSecretsStayOutOfTheCommandLine(t *testing.T) {
	const secret = "hunter2"
	for _, args := range [][]string{
		{"-H", "Authorization: Basic " + secret}, {"-Hauthorization:" + secret}, {"-H=COOKIE: a=" + secret},
		{"--header", "Proxy-Authorization: " + secret}, {"--header=X-Api-Key: " + secret}, {"-H", "X-Amz-Security-Token: " + secret},
		{"-H", "X-Other: Bearer " + secret}, {"-H", "Referer: http://u:" + secret + "@shop.test/"},
		{"--target=http://u:" + secret + "@198.18.0.1/"}, {"--target", "http://" + secret + "@198.18.0.1"},
		{"--target", "http://198.18.0.1/a?b=c&access_token=" + secret}, {"--path", "/a;jsessionid=" + secret}, {"--path", "/?%6bey=" + secret},
		{"-H", "X-Tenant: 0123456789abcdef0123" + secret}, {"--path", "/?k=0123456789abcdef0123" + secret}, {"-H", "X-Access: " + secret},
		{"--body", "u=me&p=" + secret}, {"--body=AUTH " + secret},
		{"--raw", `*2\r\n$4\r\nauth\r\n$7\r\n` + secret, "--reply-length=5"}, {`--raw=\x41UTH ` + secret, "--reply-length=5"},
		{"--raw", `\x80\x21PLAIN\0me\0` + secret, "--reply-length=5"},
	} {
		f, err := configureBench("rr", append(args, "--target=198.18.0.1:80")...)
		must(t, err)
		if line := fmt.Sprint(f.given.withoutSecrets()); strings.Contains(line, secret) || !strings.Contains(line, hidden) {
			t.Errorf("%q is stored as %s", args, line)
		}
	}
	f, err := configureBench("rr", "--target=http://198.18.0.1/a@b?q=1", "-HAccept: */*", "-c4", "-c", "8", "--json")
	must(t, err)
	if line := strings.Join(f.given.withoutSecrets(), " "); line != "--target http://198.18.0.1/a@b?q=1 --header Accept: */* --connections 4 --connections 8 --json" {
		t.Errorf("got %s", line)
	}
	wantWords(t, fmt.Sprint(f.given.overridden()), "--connections is given more than once")
}

func TestFileOfRequests(t *testing.T) {
	dir := t.TempDir()
	must(t, os.WriteFile(dir+"/cart.json", []byte("{}"), 0o600))
	read := func(text string) ([]bench.Request, error) {
		must(t, os.WriteFile(dir+"/mix", []byte(text), 0o600))
		return readRequests(dir+"/mix", []string{"Accept: */*"})
	}
	const mix = "# the shop\n70 GET /\n\n2k\tpost /cart --body-file cart.json -H 'accept: a b' # mostly\n/q --body \"é \\\"x\\\"\""
	want := []bench.Request{
		{Weight: 70, Method: "GET", Path: "/", Header: []string{"Accept: */*"}},
		{Weight: 2000, Method: "POST", Path: "/cart", Header: []string{"accept: a b"}, Body: []byte("{}")},
		{Path: "/q", Header: []string{"Accept: */*"}, Body: []byte(`é "x"`)},
	}
	wide := []byte{0xff, 0xfe}
	for _, unit := range utf16.Encode([]rune(mix)) {
		wide = append(wide, byte(unit), byte(unit>>8))
	}
	for _, text := range []string{mix, "\ufeff" + strings.ReplaceAll(mix, "\n", " \r\n"), strings.ReplaceAll(mix, "\n", "\r"), string(wide)} {
		if got, err := read(text); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%q: got %+v, %v", text, got, err)
		}
	}
	for line, want := range map[string]string{
		"0 GET /": "no weight", "70% GET /": "no weight", "1.000 GET /": "no weight", "1 GET": "no request", "1 GET / HTTP/1.1": "no request",
		"1 GET / -H 'a: b": "not closed", "1 GET / --rate 1": "a line takes", "1 GET / -H nocolon": "header 2", "1 / --body \xe9": "not UTF-8",
		"1 / --body-file missing": "no such file", "1 / --body a --body b": "more than once", "1 --raw a --reply-length 1": "sent as it is",
	} {
		if _, err := read("1 GET /\n" + line); err == nil || !strings.Contains(err.Error(), "/mix:2: ") || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", line, err, want)
		}
	}
}
