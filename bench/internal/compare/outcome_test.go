package main

import (
	"encoding/xml"
	"strings"
	"testing"

	"github.com/xdptcp/xdptcp/bench"
)

func TestRatiosAreTakenWithinRoundsAgainstTheBestPeer(t *testing.T) {
	o := &outcome{results: map[string][]*result{}}
	o.title, o.figures = "a < b", requestRate
	o.ratios = []ratio{{of: "ours", over: words("a", "b")}, {of: "ours", over: words("a")}, {of: "ours", over: words("absent")}}
	for name, rates := range map[string][]float64{"ours": {100, 400, 900}, "a": {50, 100, 100}, "b": {10, 200, 300}} {
		o.contenders = append(o.contenders, contender{name: name})
		for _, rate := range rates {
			o.results[name] = append(o.results[name], &result{Result: bench.Result{Requests: 1000, Rates: bench.Rates{Requests: rate * 1e3}}, server: cpuTime{250e3, 500e3}})
		}
	}
	var text strings.Builder
	o.print(&text)
	for _, want := range []string{"400 (100 to 900)", "250 (250 to 250)", "750 (750 to 750)", "2.00 (2.00 to 3.00)", "4.00 (2.00 to 9.00)"} {
		if !strings.Contains(text.String(), want) || strings.Contains(text.String(), "absent") {
			t.Errorf("want %q in:\n%s", want, &text)
		}
	}
	if err := xml.Unmarshal(chart([]*outcome{o, o, o}), new(struct{})); err != nil {
		t.Errorf("the chart is not well formed: %v", err)
	}
}

func TestEveryScenarioNamesRealRolesAndContenders(t *testing.T) {
	for _, s := range allScenarios() {
		names := map[string]bool{}
		for _, c := range s.contenders {
			if names[c.name] = true; c.server != nil && roles[c.server[0]] == nil {
				t.Errorf("%s: no role %q", s.name, c.server[0])
			}
		}
		for _, g := range s.ratios {
			for _, name := range append(words(g.of), g.over...) {
				if !names[name] {
					t.Errorf("%s: no contender %q", s.name, name)
				}
			}
		}
	}
}
