package main

import (
	"os"
	"strings"
	"syscall"
	"testing"
)

const savedResults = "../../bench/testdata/"

func TestMergeReplacesAReportOnlyWithAWholeOne(t *testing.T) {
	dir := t.TempDir()
	report, first := dir+"/report.html", savedResults+"result-v1.json"
	saved, err := os.ReadFile(first)
	must(t, err)
	for name, content := range map[string]string{"report.html": "older", "empty": "", "cut": string(saved[:500]), "other": `{"a":1}`, "null": "null", "copy": string(saved)} {
		must(t, os.WriteFile(dir+"/"+name, []byte(content), 0o600))
	}
	for args, want := range map[string]string{
		"merge " + dir + "/empty":                                    "empty",
		"merge " + dir + "/cut":                                      "cut is not a whole result",
		"merge " + dir + "/other":                                    "other: it is not a result",
		"merge " + dir + "/null":                                     "null: it is not a result",
		"merge " + dir + "/missing":                                  "no such file",
		"merge " + report:                                            "would replace",
		"merge " + first + " " + dir + "/copy":                       "count twice",
		"merge " + first + " " + savedResults + "result-v1-cps.json": "one mode",
		"rr --target 198.18.0.1:80 --iface nosuch0":                  "nosuch0",
	} {
		var stdout, stderr strings.Builder
		status := run(strings.Fields("bench "+args+" --report "+report), &stdout, &stderr)
		if page, _ := os.ReadFile(report); status == 0 || stdout.Len() > 0 || string(page) != "older" {
			t.Errorf("%s: exit status %d, output %q, report %q", args, status, &stdout, page)
		}
		wantErrorLine(t, stderr.String(), want)
	}

	defer syscall.Umask(syscall.Umask(0o022))
	var stdout strings.Builder
	if status := run([]string{"bench", "merge", first, savedResults + "result-v1-errors.json", "--report", report}, &stdout, t.Output()); status != 0 {
		t.Fatalf("exit status %d", status)
	}
	wantWords(t, stdout.String(), "2 runs merged", "no histogram", "did not overlap", "result-v1-errors.json")
	page, err := os.ReadFile(report)
	must(t, err)
	wantWords(t, string(page), "result-v1-errors.json", "<svg")
	if info, err := os.Stat(report); err != nil || info.Mode() != 0o644 {
		t.Errorf("the report is %v, %v", info.Mode(), err)
	}
}
