package status

import (
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"math"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strings"
	"testing"
	"time"
	"unicode"

	"github.com/xdptcp/xdptcp/internal/control"
	"github.com/xdptcp/xdptcp/proxy"
)

var now = time.Date(2026, 1, 2, 3, 4, 5, 0, time.UTC)

func reportOf(s proxy.Status) *Report {
	return &Report{Time: now, Started: now.Add(-90 * time.Minute), Ready: true, Engine: &control.Overview{Workers: 1}, Proxy: &s}
}

func healthy(address string) proxy.BackendStatus {
	return proxy.BackendStatus{Address: address, Health: "up", Mode: "enabled", Serving: true, Weight: 1, ConfiguredWeight: 1}
}

func text(t *testing.T, r *Report) string {
	var out strings.Builder
	if err := r.WriteText(&out); err != nil {
		t.Fatal(err)
	}
	return out.String()
}

func page(t *testing.T, r *Report, query string) *httptest.ResponseRecorder {
	w := httptest.NewRecorder()
	Page("lb1", func() *Report { return r }).ServeHTTP(w, httptest.NewRequestWithContext(t.Context(), http.MethodGet, "/"+query, nil))
	if w.Code != http.StatusOK {
		t.Fatalf("status %d: %s", w.Code, w.Body)
	}
	return w
}

func TestTablesAreAligned(t *testing.T) {
	app, spare := healthy("192.0.2.10:80"), healthy("[2001:db8::1]:80")
	app.Name, app.Mode, app.Overridden, app.Serving, app.Weight = "café", "draining", true, false, 5
	app.Open, app.MaxConnections, app.Connections, app.BytesFromBackend = 2, 100, 1234567, 2_500_000
	app.LastCheck = &proxy.CheckResult{Passed: true, Time: now.Add(-time.Second), Seconds: 0.0012}
	spare.Backup, spare.Health, spare.Serving, spare.Changed = true, "down", false, now.Add(-75*time.Second)
	spare.LastCheck = &proxy.CheckResult{Detail: "status 503", Time: now, Seconds: 2}
	spare.Errors = map[string]uint64{"refused": 3, "broken": 1}
	_, got, _ := strings.Cut(text(t, reportOf(proxy.Status{
		Frontends: []proxy.FrontendStatus{{Name: "www", Listen: []string{":80"}, Pools: []string{"web"}, Errors: map[string]uint64{"denied": 1, "no_backend": 7}}},
		Pools:     []proxy.PoolStatus{{Name: "web", Balance: "maglev", Queued: 1, QueueLength: 8, Backends: []proxy.BackendStatus{app, spare}}},
	})), "\n\n")
	const want = `FRONTEND  LISTEN  POOLS  OPEN  TOTAL   IN  OUT  ERRORS  CAUSES
www       :80     web       0      0  0 B  0 B       8  7 no_backend, 1 denied

POOL  STATE  BALANCE  SERVING  QUEUE
web   down   maglev   0 of 2     1/8

BACKEND               ADDRESS        STATE            FOR  WEIGHT        OPEN   TOTAL   IN     OUT  ERRORS  LAST CHECK
web/café              192.0.2.10:80  draining *         -  5 (file: 1)  2/100  1.23 M  0 B  2.5 MB       0  passed in 1.2 ms, 1s ago
web/[2001:db8::1]:80  -              down (backup)  1m15s  1                0       0  0 B     0 B       4  failed in 2.0 s, 0s ago: status 503

* set by xdptcp backend, and not in the file
`
	if got != want {
		t.Errorf("got\n%s\nwant\n%s", got, want)
	}
}

func TestStates(t *testing.T) {
	for want, change := range map[string]func(*proxy.BackendStatus){
		"up, up":                    func(*proxy.BackendStatus) {},
		"unchecked, up":             func(b *proxy.BackendStatus) { b.Health = "unchecked" },
		"standby (backup), up":      func(b *proxy.BackendStatus) { b.Backup, b.Serving = true, false },
		"up (backup), on backup":    func(b *proxy.BackendStatus) { b.Backup = true },
		"drained, up":               func(b *proxy.BackendStatus) { b.Mode = "draining" },
		"down (draining), degraded": func(b *proxy.BackendStatus) { b.Mode, b.Health = "draining", "down" },
		"disabled, up":              func(b *proxy.BackendStatus) { b.Mode, b.Health = "disabled", "down" },
		"undialable, degraded":      func(b *proxy.BackendStatus) { b.Health = "undialable" },
		"removed, up":               func(b *proxy.BackendStatus) { b.Removed, b.Health = true, "down" },
	} {
		b := healthy("192.0.2.10:80")
		change(&b)
		row := backendRowOf(&b, now)
		if got := row.state() + ", " + poolState(&proxy.PoolStatus{Serving: 1, Backends: []proxy.BackendStatus{b}}).Word; got != want {
			t.Errorf("the backend and its pool are %s, want %s", got, want)
		}
	}
}

func TestNumbers(t *testing.T) {
	got := fmt.Sprint([]string{size(999), size(1000), size(999_499), size(999_500), size(math.MaxUint64), count(999), count(1000), age(-time.Hour), age(49 * time.Hour)})
	if want := "[999 B 1 kB 999 kB 1 MB 18.4 EB 999 1,000 0s 2d01h]"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestOthersTextStaysText(t *testing.T) {
	const odd = "\"'><script>x</script>\x1b[2J\r\n\t\x7f\u009b\u202e\U000e0001\xff"
	b := proxy.BackendStatus{Name: odd, Address: odd + ":1", Host: odd, Health: odd, Mode: odd, Errors: map[string]uint64{odd: 1}}
	b.LastCheck = &proxy.CheckResult{Detail: odd + strings.Repeat("long ", 10_000)}
	r := reportOf(proxy.Status{
		Frontends: []proxy.FrontendStatus{{Name: odd, Listen: []string{odd}, Pools: []string{odd}}},
		Pools:     []proxy.PoolStatus{{Name: odd, Balance: odd, Unresolved: []string{odd}, Backends: []proxy.BackendStatus{b, {Reason: odd}}}},
	})
	r.Ready, r.Problem, r.Version = false, odd, odd
	var asJSON strings.Builder
	var back Report
	if err := r.WriteJSON(&asJSON); err != nil || json.Unmarshal([]byte(asJSON.String()), &back) != nil || back.Problem != strings.ToValidUTF8(odd, "\ufffd") {
		t.Errorf("JSON gives back %q, %v", back.Problem, err)
	}
	table, html := text(t, r), page(t, r, "").Body.String()+page(t, r, "?q=%22%3E%3Cscript%3E%1b&refresh=1%3Burl=x").Body.String()
	for name, out := range map[string]string{"text": table, "JSON": asJSON.String(), "page": html, "line": Describe(odd, &b)} {
		if at := strings.IndexFunc(out, func(c rune) bool { return c != '\n' && !unicode.IsGraphic(c) }); at >= 0 {
			t.Errorf("the %s has %q", name, out[at:min(at+20, len(out))])
		}
	}
	if strings.Contains(html, "<script") || strings.Contains(html, "url=") || !strings.Contains(html, `&lt;/script&gt;\x1b[2J\r\n`) {
		t.Errorf("the page is:\n%s", html)
	}
	if !strings.Contains(table, `\x1b[2J\r\n\t\x7f\u009b\u202e\U000e0001\xff`) || strings.Count(table+html, "long ") > longestText {
		t.Errorf("the text is:\n%s", table)
	}
}

func TestPolicyAllowsOnlyThePagesStyle(t *testing.T) {
	w := page(t, &Report{Problem: "worker 0 does not answer"}, "")
	styles := regexp.MustCompile(`(?s)<style>(.+?)</style>`).FindAllStringSubmatch(w.Body.String(), -1)
	if len(styles) != 1 || regexp.MustCompile(`style=|src=|url\(|//`).MatchString(w.Body.String()) || !strings.Contains(w.Body.String(), "Not ready: worker 0") {
		t.Fatalf("the page is:\n%s", w.Body)
	}
	sum := sha256.Sum256([]byte(styles[0][1]))
	if got := w.Header().Get("Content-Security-Policy"); !strings.HasPrefix(got, "default-src 'none'; style-src 'sha256-"+base64.StdEncoding.EncodeToString(sum[:])+"';") {
		t.Errorf("the policy is %s", got)
	}
}

func TestPageIsBoundedAndKeepsTrouble(t *testing.T) {
	var s proxy.Status
	for i := range 200 {
		f, p := proxy.FrontendStatus{Name: fmt.Sprint("front", i)}, proxy.PoolStatus{Name: fmt.Sprint("pool", i), Serving: 1}
		for k := range 100 {
			f.Listen = append(f.Listen, fmt.Sprint(":", 1+i*100+k))
			p.Backends = append(p.Backends, healthy(fmt.Sprintf("198.18.%d.%d:80", i, k)))
		}
		s.Frontends, s.Pools = append(s.Frontends, f), append(s.Pools, p)
	}
	s.Pools[199].Backends[99].Health = "down"
	for query, want := range map[string][]string{
		"":                 {"198.18.199.99:80", "19999 up", "Not shown: 150 more.", "Not shown: 90 more,", "150 more of the pools", "and 96 more"},
		"?q=198.18.150.77": {"198.18.150.77:80"},
		"?q=POOL150/":      {"198.18.150.0:80", "198.18.150.99:80"},
		"?q=:19999":        {"front199"},
		"?q=down":          {"198.18.199.99:80"},
		"?q=nothing":       {"Nothing matches"},
	} {
		body := page(t, reportOf(s), query).Body.String()
		if rows := strings.Count(body, `scope="row"`); rows > maxFrontends+maxBackends || len(body) > 400<<10 {
			t.Errorf("%q: %d rows in %d bytes", query, rows, len(body))
		}
		for _, word := range want {
			if !strings.Contains(body, word) {
				t.Errorf("%q: the page lacks %q", query, word)
			}
		}
	}
}
