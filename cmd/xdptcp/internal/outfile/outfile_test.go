package outfile

import (
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"testing"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func want(t *testing.T, path, content string, mode fs.FileMode) {
	t.Helper()
	got, err := os.ReadFile(path)
	must(t, err)
	info, err := os.Stat(path)
	must(t, err)
	if string(got) != content || info.Mode() != mode {
		t.Errorf("%s has %q and mode %v, want %q and %v", path, got, info.Mode(), content, mode)
	}
}

func TestOlderFileHasNoHoldOnTheNewOne(t *testing.T) {
	t.Chdir(t.TempDir())
	must(t, os.WriteFile("file", []byte("older"), 0o600))
	must(t, os.Chmod("file", 0o666))
	reader, err := os.Open("file")
	must(t, err)
	defer reader.Close()
	must(t, Check("file"))
	want(t, "file", "older", 0o666)

	f, err := Create("file", 0o600)
	must(t, err)
	defer f.Close()
	fmt.Fprint(f, "new")
	want(t, "file", "new", 0o600)
	if seen, _ := io.ReadAll(reader); string(seen) != "older" {
		t.Errorf("one who had the file open reads %q", seen)
	}
	if left, _ := os.ReadDir("."); len(left) != 1 {
		t.Errorf("the directory holds %v", left)
	}
}

func TestLinksAreFollowedAndStay(t *testing.T) {
	dir := t.TempDir()
	link, file := filepath.Join(dir, "link"), filepath.Join(dir, "file")
	must(t, os.Symlink("file", link))
	for _, content := range []string{"to no file yet", "to an older one"} {
		must(t, Write(link, 0o600, []byte(content)))
		want(t, file, content, 0o600)
		must(t, os.Chmod(file, 0o644))
	}
}

func TestPipesAndOpenFilesAreWrittenAsTheyAre(t *testing.T) {
	dir := t.TempDir()
	pipe := filepath.Join(dir, "pipe")
	must(t, syscall.Mkfifo(pipe, 0o600))
	must(t, Check(pipe)) // without waiting for a reader
	reader, err := os.OpenFile(pipe, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	must(t, err)
	defer reader.Close()
	must(t, Write(pipe, 0o600, []byte("through")))
	if got, _ := io.ReadAll(reader); string(got) != "through" {
		t.Errorf("the pipe gave %q", got)
	}

	redirected, err := os.Create(filepath.Join(dir, "stdout"))
	must(t, err)
	defer redirected.Close()
	must(t, redirected.Chmod(0o664))
	fmt.Fprint(redirected, "summary, ")
	must(t, Write(fmt.Sprint("/dev/fd/", redirected.Fd()), 0o600, []byte("report")))
	want(t, redirected.Name(), "summary, report", 0o664)
}

func TestImpossiblePathsAreFoundBeforehand(t *testing.T) {
	dir := t.TempDir()
	for _, path := range []string{dir, dir + "/missing/file", dir + "/missing/", "/dev/null/file"} {
		if Check(path) == nil || Write(path, 0o600, []byte("x")) == nil {
			t.Errorf("%s was accepted", path)
		}
	}
}
