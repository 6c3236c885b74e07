package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func writeTemp(t *testing.T, name, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	must(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

func wantRun(t *testing.T, status int, args ...string) (stdout, stderr string) {
	t.Helper()
	var out, errOut strings.Builder
	if got := run(args, &out, &errOut); got != status {
		t.Fatalf("%v: exit status %d, want %d:\n%s", args, got, status, &errOut)
	}
	return out.String(), errOut.String()
}

func TestImportPrintsOnlyWhatIsWholeUnlessToldOtherwise(t *testing.T) {
	t.Parallel()
	whole := "global\n daemon\nlisten a\n bind :80\n server s 192.0.2.1:80\n tcp-request connection reject if { src -f " +
		writeTemp(t, "list", "203.0.113.0/24\n") + " }\n"
	file := writeTemp(t, "whole.cfg", whole)
	converted, notes := wantRun(t, 0, "import", "haproxy", file)
	wantWords(t, notes, file+":2: note: daemon")
	wantWords(t, converted, `deny = ["203.0.113.0/24", "::/0"]`)
	wantRun(t, 0, "proxy", "--check", "--iface", "eth0", "--config", writeTemp(t, "whole.toml", converted))

	file = writeTemp(t, "more.cfg", whole+" stick on src\n")
	converted, notes = wantRun(t, exitFailure, "import", "haproxy", file)
	if wantWords(t, notes, file+":7: not converted: stick", "--partial"); converted != "" {
		t.Errorf("a refused file gave:\n%s", converted)
	}
	converted, notes = wantRun(t, 0, "import", "haproxy", file, "--partial")
	wantWords(t, notes, file+":7: not converted: stick")
	wantWords(t, converted, "# INCOMPLETE", "line 7: stick", "[frontend.a]")
}

func TestImportReadsStandardInput(t *testing.T) {
	t.Parallel()
	var out strings.Builder
	root := newRootCommand()
	root.SetArgs([]string{"import", "haproxy", "-"})
	root.SetIn(strings.NewReader("listen a :80\nserver s 192.0.2.1:80"))
	root.SetOut(&out)
	must(t, root.Execute())
	wantWords(t, out.String(), "from stdin", "192.0.2.1:80")
}

func TestImportNamesWhatIsWrongWithItsInput(t *testing.T) {
	t.Parallel()
	for file, want := range map[string]string{
		"absent": "no such file", ".": "is a directory", "/dev/zero": "larger than 1 MiB", "/dev/null": "no frontend", "main.go": "outside any section",
	} {
		_, text := wantRun(t, exitFailure, "import", "haproxy", file, "--partial")
		wantErrorLine(t, text, file, want)
	}
	for _, args := range []string{"import", "import nginx x", "import haproxy", "import haproxy a b"} {
		_, text := wantRun(t, exitUsage, strings.Fields(args)...)
		wantErrorLine(t, text, "--help")
	}
}
