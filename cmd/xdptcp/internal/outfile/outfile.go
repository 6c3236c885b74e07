// Package outfile writes the files that a command is told to write.
//
// An older file is replaced by a new one, so its mode, its owner and whoever has
// it open have no hold on the new content. A symbolic link is followed and stays.
// Pipes, devices and names such as /dev/stdout are written to as they are.
package outfile

import (
	"crypto/rand"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"
)

// Create opens a file that is written bit by bit. The umask applies to mode.
func Create(path string, mode fs.FileMode) (*os.File, error) { return replace(path, mode, nil) }

// Write replaces a file only once all of the content has been written.
func Write(path string, mode fs.FileMode, content []byte) error {
	f, err := replace(path, mode, content)
	if err != nil {
		return err
	}
	return f.Close()
}

// Check returns the error that writing would meet, as far as that can be known
// without changing anything.
func Check(path string) error {
	switch info, err := os.Stat(path); {
	case errors.Is(err, fs.ErrNotExist):
		return access(path, filepath.Dir(resolve(path)))
	case err != nil:
		return err
	case info.IsDir():
		return &fs.PathError{Op: "open", Path: path, Err: unix.EISDIR}
	}
	return access(path, path)
}

func access(path, needed string) error {
	if err := unix.Faccessat(unix.AT_FDCWD, needed, unix.W_OK, unix.AT_EACCESS); err != nil {
		return &fs.PathError{Op: "open", Path: path, Err: err}
	}
	return nil
}

// resolve follows links, also to a file that does not exist yet. It stops at
// /proc, where a link names an open file and not a path.
func resolve(path string) string {
	for range 40 {
		dir, name := filepath.Split(path)
		if dir, err := filepath.EvalSymlinks(dir + "."); err == nil && name != "" {
			path = filepath.Join(dir, name)
		}
		next, err := os.Readlink(path)
		if err != nil || strings.HasPrefix(path, "/proc/") {
			break
		}
		if !filepath.IsAbs(next) {
			next = filepath.Dir(path) + "/" + next
		}
		path = next
	}
	return path
}

func replace(path string, mode fs.FileMode, content []byte) (*os.File, error) {
	// The kernel follows the links first, so that fs.protected_symlinks has its say.
	if err := Check(path); err != nil {
		return nil, err
	}
	final := resolve(path)
	older, err := os.Stat(path)
	if err == nil && (!older.Mode().IsRegular() || strings.HasPrefix(final, "/proc/")) {
		return fill(content)(os.OpenFile(path, os.O_WRONLY|os.O_APPEND, 0))
	}
	temporary := filepath.Join(filepath.Dir(final), ".xdptcp-"+rand.Text())
	f, err := fill(content)(os.OpenFile(temporary, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode))
	if err == nil {
		if err = os.Rename(temporary, final); err == nil {
			return f, nil
		}
		f.Close()
	}
	_ = os.Remove(temporary) // if it was made
	if older != nil && (errors.Is(err, fs.ErrPermission) || errors.Is(err, unix.EBUSY) || errors.Is(err, unix.EROFS)) {
		return fill(content)(overwrite(path, mode&older.Mode()))
	}
	return nil, &fs.PathError{Op: "write", Path: path, Err: errors.Unwrap(err)}
}

// overwrite is for a file that is a mount point, or whose directory is not ours.
func overwrite(path string, mode fs.FileMode) (*os.File, error) {
	f, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err != nil {
		return nil, err
	}
	if err = f.Chmod(mode); err == nil {
		err = f.Truncate(0)
	}
	if err != nil {
		f.Close()
		return nil, err
	}
	return f, nil
}

// fill returns a function that writes content to a file that has just been opened.
func fill(content []byte) func(*os.File, error) (*os.File, error) {
	return func(f *os.File, err error) (*os.File, error) {
		if err != nil || len(content) == 0 {
			return f, err
		}
		if _, err := f.Write(content); err != nil {
			f.Close()
			return nil, err
		}
		return f, nil
	}
}
