package bench

import (
	"bytes"
	"encoding/json"
	"math"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/bench/internal/latency"
)

// madeUp is a run of ten seconds in one step, whose requests all took the same time.
func madeUp(start time.Duration, requests uint64, each time.Duration) *Result {
	var h latency.Histogram
	h.RecordSpread(each, each, requests)
	rate := float64(requests) / 10
	r := &Result{
		Version: 1, Mode: RR, Targets: closedPort, Connections: 4, TargetRate: rate, Started: time.Unix(1e9, 0).Add(start), Duration: 10,
		Requests: requests, BytesSent: int64(requests), Rates: Rates{Requests: rate}, Latency: latencyOf(&h), Histogram: bucketsOf(&h),
		Statuses: map[int]uint64{200: requests}, Workload: "GET /",
	}
	r.ByTarget, r.Steps = []Part{r.whole()}, []Part{r.whole()}
	r.ByTarget[0].Target = closedPort[0]
	for end := range 10 {
		r.Intervals = append(r.Intervals, Interval{End: float64(end + 1), Rates: r.Rates, Latency: r.Latency, Open: 4})
	}
	return r
}

// merged also takes each result through its JSON.
func merged(t *testing.T, results ...*Result) (*Result, string) {
	t.Helper()
	text, err := json.Marshal(results)
	var read []*Result
	if err != nil || json.Unmarshal(text, &read) != nil {
		t.Fatal(err)
	}
	m, err := Merge(read...)
	if err != nil {
		t.Fatal(err)
	}
	if text, err = json.Marshal(m); err != nil {
		t.Fatal(err)
	}
	return m, string(text)
}

func TestMergeAddsHistograms(t *testing.T) {
	fast, slow, third := madeUp(0, 9950, time.Millisecond), madeUp(0, 50, time.Second), madeUp(0, 10, time.Minute)
	var h latency.Histogram
	h.RecordSpread(time.Millisecond, time.Millisecond, 9950)
	h.RecordSpread(time.Second, time.Second, 50)
	m, _ := merged(t, fast, slow)
	if want := latencyOf(&h); m.Latency != want || m.ByTarget[0].Latency != want || m.Steps[0].Latency != want || want.P99 > 0.0011 || want.P999 != 1 {
		t.Errorf("got %+v, want %+v", m.Latency, want)
	}
	if i := m.Intervals[3]; m.Requests != 10_000 || m.Statuses[200] != 10_000 || m.Rates.Requests != 1000 || m.TargetRate != 1000 || m.Connections != 8 ||
		i.Rates.Requests != 1000 || i.Open != 8 || i.Latency.P99 != 0 || len(m.Warnings) > 0 {
		t.Errorf("got %+v in\n%v", i, m)
	}
	_, atOnce := merged(t, fast, slow, third)
	if _, inTurn := merged(t, m, third); inTurn != atOnce {
		t.Errorf("merged in turn:\n%s\nbut at once:\n%s", inTurn, atOnce)
	}
}

func TestMergeClaimsNoRateThatWasNeverReached(t *testing.T) {
	for start, want := range map[time.Duration]struct {
		rate    float64
		warning string
	}{time.Hour: {100, "did not overlap"}, 5 * time.Second: {2000.0 / 15, "overlap for only 33%"}} {
		m, _ := merged(t, madeUp(0, 1000, 1000), madeUp(start, 1000, 1000))
		if math.Abs(m.Rates.Requests-want.rate) > 1e-6 || !strings.Contains(m.String(), want.warning) || len(m.Steps) > 0 {
			t.Errorf("%v apart:\n%v", start, m)
		}
	}
}

func TestMergeDoubtsWhatDoesNotBelong(t *testing.T) {
	for want, spoil := range map[string]func(*Result){
		"count twice":              func(r *Result) { *r = *madeUp(0, 1000, 1000) },
		"one mode":                 func(r *Result) { r.Mode = CPS },
		"open it alone":            func(r *Result) { r.Search = new(Search) },
		"later xdptcp":             func(r *Result) { r.Version = 2 },
		"not a result":             func(r *Result) { *r = Result{} },
		"does not add up":          func(r *Result) { r.Histogram[0].Count++ },
		"not the generator's":      func(r *Result) { r.Histogram[0].UpTo = 0.001 },
		"duration is not possible": func(r *Result) { r.Duration = -1 },
		"interval is not possible": func(r *Result) { r.Intervals[2].End = 0 },
		"sum of their causes":      func(r *Result) { r.Errors = 1 },
		"runs is empty":            func(r *Result) { r.Runs = []*Result{nil} },
		"differ in their requests": func(r *Result) { r.Workload = "GET /other" },
		"differ in their targets":  func(r *Result) { r.Targets = append(r.Targets, r.Targets...) },
		"differ in their pace":     func(r *Result) { r.TargetRate = 0 },
		"run 2: its own":           func(r *Result) { r.Warnings = []string{"its own"} },
	} {
		other := madeUp(0, 2000, 1000)
		spoil(other)
		m, err := Merge(madeUp(0, 1000, 1000), other)
		if err != nil && !strings.Contains(err.Error(), want) || err == nil && !strings.Contains(m.String(), want) {
			t.Errorf("want %q, got %v and\n%v", want, err, m)
		}
	}
}

func TestFirstReleasesResultsOpenWholeAndLendNoPercentile(t *testing.T) {
	paths, _ := filepath.Glob("testdata/result-v1*.json")
	if len(paths) < 5 {
		t.Fatalf("found only %v", paths)
	}
	for _, path := range paths {
		saved, err := os.ReadFile(path)
		old, decoder := new(Result), json.NewDecoder(bytes.NewReader(saved))
		if decoder.DisallowUnknownFields(); err != nil || decoder.Decode(old) != nil {
			t.Fatalf("%s does not open: %v", path, err)
		}
		alone, text := merged(t, old)
		var before, after map[string]any
		if json.Unmarshal(saved, &before) != nil || json.Unmarshal([]byte(text), &after) != nil {
			t.Fatal(text)
		}
		if delete(after, "warnings"); !reflect.DeepEqual(before, after) || !strings.Contains(alone.String(), "no histogram") {
			t.Errorf("%s became %s", path, text)
		}

		recent := madeUp(0, 1000, time.Minute)
		recent.Mode, recent.Started = old.Mode, old.Started
		both, text := merged(t, old, recent)
		own, _, _ := strings.Cut(text, `"runs"`)
		if l := both.Latency; both.Requests != old.Requests+1000 || l.Samples != old.Latency.Samples+1000 || l.Max != 60 ||
			l.P50+l.P99+l.Mean != 0 || len(both.Histogram)+len(both.Statuses) > 0 ||
			both.Runs[0].Latency != old.Latency || !strings.Contains(both.String(), "run 1: of an earlier release") {
			t.Errorf("%s with a recent result: %s", path, own)
		}
	}
	if text, _ := json.Marshal(Latency{Samples: 2, Max: 1}); string(text) != `{"samples":2,"max_seconds":1}` {
		t.Errorf("unknown percentiles are written as %s", text)
	}
}

func TestReportOfSeveralRunsKeepsTextAsText(t *testing.T) {
	const markup = `"><script>alert(1)</script>` + "\x1b[2J"
	a, b := madeUp(0, 1000, 1000), madeUp(0, 1, time.Hour)
	a.Source, a.Workload, a.Command, a.Warnings, a.LimitedBy = markup, markup, []string{"xdptcp", markup}, []string{markup}, []string{markup}
	a.ByTarget[0].Name, a.Ramp, a.Errors, a.ErrorsByCause = markup, 0.1, 1, map[string]uint64{markup: 1}
	m, _ := merged(t, a, b)
	for result, wanted := range map[*Result]string{m: "run 2", a: ">ramp</text>"} {
		var page strings.Builder
		if err := result.WriteHTML(&page); err != nil {
			t.Fatal(err)
		}
		for text, want := range map[string]bool{
			"<script": false, "NaN": false, "Inf": false, "ZgotmplZ": false, wanted: true,
			"Latency by percentile": true, "Latency by rate": true, "xdptcp &#39;&#34;&gt;&lt;script": true,
		} {
			if strings.Contains(page.String(), text) != want {
				t.Errorf("whether the page has %q: want %t", text, want)
			}
		}
		if strings.Contains(result.String(), "\x1b") {
			t.Error("the summary steers the terminal")
		}
	}
}
