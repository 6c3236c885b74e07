package main

import (
	"maps"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/xdptcp/xdptcp/internal/rig/lab"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
)

// manualTable returns the rows of the table in docs/operations.md that has the
// header. Each must have every cell but its first.
func manualTable(t *testing.T, header string) (rows [][]string) {
	_, text, _ := strings.Cut(readFromRoot(t, "docs/operations.md"), header+"\n")
	text, _, _ = strings.Cut(text, "\n\n")
	for _, line := range strings.Split(text, "\n")[1:] {
		cells := strings.Split(strings.TrimSuffix(line[1:], "|"), "|")
		if len(cells) != strings.Count(header, "|")-1 || slices.Contains(cells[1:], " ") {
			t.Fatalf("a cell is missing from %s", line)
		}
		rows = append(rows, cells)
	}
	return rows
}

func submatches(pattern, text string) (all []string) {
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
		all = append(all, strings.Join(match[1:], " "))
	}
	return all
}

func wantListed(t *testing.T, existing, listed []string) {
	t.Helper()
	if len(existing) == 0 {
		t.Fatal("found nothing to look for")
	}
	faults := map[string]string{}
	for _, name := range listed {
		if !slices.Contains(existing, name) {
			faults[name] = "lists what does not exist"
		}
	}
	for _, name := range existing {
		if !slices.Contains(listed, name) {
			faults[name] = "lacks"
		}
	}
	for _, name := range slices.Sorted(maps.Keys(faults)) {
		t.Errorf("docs/operations.md %s: %s", faults[name], name)
	}
}

func TestManualListsEveryDropReason(t *testing.T) {
	t.Parallel()
	var listed, layer []string
	for _, row := range manualTable(t, "| `layer` | `reason` | Meaning | What to do |") {
		if row[0] != " " {
			layer = submatches("`(.+)`", row[0])
		}
		for _, reason := range submatches("`(.+?)`", row[1]) {
			listed = append(listed, layer[0]+" "+reason)
		}
	}
	h := labtest.Pair(t, lab.Options{}).Server
	startServe(t, h, "--metrics", metricsAddr)
	wantListed(t, submatches(`xdptcp_drops_total\{.*layer="(\w+)",reason="(\w+)"`, string(scrape(t, h))), listed)
}

func TestManualListsEveryAlert(t *testing.T) {
	var listed []string
	for _, row := range manualTable(t, "| Alert | Severity | Fires when | What to do |") {
		listed = append(listed, strings.Trim(row[0], " `")+" "+strings.TrimSpace(row[1]))
	}
	wantListed(t, submatches(`(?s)alert: (\w+).*?severity: (\w+)`, readFromRoot(t, "deploy/alerts.yml")), listed)
}
