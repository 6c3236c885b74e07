package main

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/spf13/pflag"

	"github.com/xdptcp/xdptcp/bench"
)

const (
	largestBody     = 1 << 30
	largestRequests = 16 << 20
)

// requestFlags describe one request, on the command line or on a line of a file.
type requestFlags struct {
	bench.Request
	bodyFile string
}

func (r *requestFlags) register(flags *pflag.FlagSet) {
	flags.Var(value(&r.Method, "NAME", "", parseMethod), "method", "the HTTP method (default: GET, or POST with a body)")
	flags.VarP(appending(&r.Header, "LINE", parseText), "header", "H", "a header such as 'Accept: text/html'; may be repeated")
	flags.Var(value(&r.Body, "TEXT", "", func(text string) ([]byte, error) { return append([]byte{}, text...), nil }), "body", "the request's body")
	flags.Var(value(&r.bodyFile, "FILE", "", parseText), "body-file", "take the body from this file")
	flags.Var(value(&r.Raw, "TEXT", "", parseEscaped), "raw", `send this instead of HTTP, with escapes such as \r, \n and \x00`)
	flags.Var(value(&r.ReplyLength, "SIZE", "", parsePositiveSize), "reply-length", "the reply to --raw has so many bytes")
	flags.Var(value(&r.ReplyDelimiter, "TEXT", "", parseEscaped), "reply-until", "the reply to --raw ends with this")
	flags.Var(value(&r.ReplyPrefix, "TEXT", "", parseEscaped), "reply-prefix", "the reply to --raw is an error unless it begins with this")
}

// parseMethod mends the case of the standard methods, in which servers mind it.
func parseMethod(text string) (string, error) {
	if upper := strings.ToUpper(text); slices.Contains(strings.Fields("GET HEAD POST PUT DELETE OPTIONS TRACE PATCH CONNECT"), upper) {
		return upper, nil
	}
	return parseText(text)
}

// finish reads the body's file, whose name is relative to dir.
func (r *requestFlags) finish(dir string) (_ bench.Request, err error) {
	switch {
	case r.bodyFile != "" && r.Body != nil:
		return r.Request, errors.New("--body has no effect with --body-file: leave one of them out")
	case r.Raw != nil && (r.ReplyLength > 0) == (r.ReplyDelimiter != nil):
		return r.Request, errors.New("the reply to --raw needs one end: give either --reply-length or --reply-until")
	case r.bodyFile != "":
		if !filepath.IsAbs(r.bodyFile) {
			r.bodyFile = filepath.Join(dir, r.bodyFile)
		}
		if r.Body, err = readAtMost(r.bodyFile, largestBody); err != nil {
			return r.Request, fmt.Errorf("cannot read the body: %w: correct --body-file", err)
		}
	}
	return r.Request, r.Check()
}

func readAtMost(path string, size int) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	content, err := io.ReadAll(io.LimitReader(file, int64(size)+1))
	if len(content) > size {
		return nil, fmt.Errorf("%s is larger than %d MiB", path, size>>20)
	}
	return content, err
}

// withoutMark follows a byte-order mark, which editors and shells on Windows write.
func withoutMark(content []byte) []byte {
	for mark, order := range map[string]binary.ByteOrder{"\xff\xfe": binary.LittleEndian, "\xfe\xff": binary.BigEndian} {
		if rest, marked := bytes.CutPrefix(content, []byte(mark)); marked {
			units := make([]uint16, len(rest)/2)
			for i := range units {
				units[i] = order.Uint16(rest[2*i:])
			}
			return []byte(string(utf16.Decode(units)))
		}
	}
	return bytes.TrimPrefix(content, []byte("\ufeff"))
}

// readRequests reads a file of weighted requests. Each gets those of the common
// headers that it does not have itself.
func readRequests(path string, common []string) (requests []bench.Request, _ error) {
	content, err := readAtMost(path, largestRequests)
	if err != nil {
		return nil, fmt.Errorf("cannot read the requests: %w: correct --requests", err)
	}
	text := strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(string(withoutMark(content)))
	for i, line := range strings.Split(text, "\n") {
		words, err := splitWords(line)
		if err == nil && len(words) > 0 {
			var r bench.Request
			r, err = parseRequest(words, filepath.Dir(path), common)
			if requests = append(requests, r); err == nil && (r.Raw == nil) != (requests[0].Raw == nil) {
				err = errors.New("raw and HTTP requests cannot share connections: keep one kind in a file")
			}
		}
		if err != nil {
			return nil, fmt.Errorf("%s:%d: %w", path, i+1, err)
		}
	}
	if len(requests) == 0 {
		return nil, fmt.Errorf("%s has no requests: give lines such as 70 GET /cart", path)
	}
	return requests, nil
}

// splitWords knows quotes and comments. A backslash is itself, except that within
// double quotes it keeps the next quote from ending them.
func splitWords(line string) (words []string, _ error) {
	if !utf8.ValidString(line) || strings.Contains(line, "\x00") {
		return nil, errors.New("this is not UTF-8: save the file in that encoding, and put other bytes in a --body-file")
	}
	for {
		if line = strings.TrimLeftFunc(line, unicode.IsSpace); line == "" || line[0] == '#' {
			return words, nil
		}
		var word []byte
		var quote rune
		for line != "" {
			r, size := utf8.DecodeRuneInString(line)
			if quote == 0 && unicode.IsSpace(r) {
				break
			}
			switch {
			case quote == '"' && strings.HasPrefix(line, `\"`):
				word, size = append(word, '"'), 2
			case quote == '"' && strings.HasPrefix(line, `\\`):
				word, size = append(word, `\\`...), 2
			case quote == 0 && (r == '\'' || r == '"'):
				quote = r
			case quote == 0 && strings.ContainsRune("‘’“”", r):
				return nil, errors.New(`a quote is typographic: use ' or "`)
			case r == quote:
				quote = 0
			default:
				word = append(word, line[:size]...)
			}
			line = line[size:]
		}
		if quote != 0 {
			return nil, fmt.Errorf("a quote is not closed: end it with %c", quote)
		}
		words = append(words, string(word))
	}
}

// parseRequest reads [WEIGHT] [METHOD] PATH [flags], or [WEIGHT] --raw with its flags.
func parseRequest(words []string, dir string, common []string) (_ bench.Request, err error) {
	var r requestFlags
	var given givenFlags
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	flags.SetOutput(io.Discard)
	r.register(flags)
	given.follow(flags)
	if first := words[0]; strings.IndexAny(strings.TrimLeft(first, "+-."), "0123456789") == 0 {
		if r.Weight, err = parseScaledCount(first); err != nil || strings.Contains(first, ".") { // 1.000 could be either
			return r.Request, fmt.Errorf("%q is no weight: begin the line with a whole number above zero, and a space", first)
		}
		words = words[1:]
	}
	if err := flags.Parse(words); err != nil {
		return r.Request, fmt.Errorf("%w: a line takes -H, --body, --body-file, --raw and the --reply flags", err)
	}
	if repeated := given.overridden(); len(repeated) > 0 {
		return r.Request, fmt.Errorf("%s: give each request a line of its own", repeated[0])
	}
	switch words = flags.Args(); {
	case len(words) == 0 && r.Raw != nil:
	case len(words) == 1 && strings.HasPrefix(words[0], "/"):
		r.Path = words[0]
	case len(words) == 2 && strings.HasPrefix(words[1], "/") && r.Method == "":
		if r.Method, err = parseMethod(words[0]); err != nil {
			return r.Request, err
		}
		r.Path = words[1]
	default:
		return r.Request, errors.New("this is no request: give a weight, a method and a path, as in 70 GET /cart, and quote what has spaces")
	}
	name := func(header string) string { name, _, _ := strings.Cut(header, ":"); return strings.ToLower(name) }
	r.Header = append(slices.DeleteFunc(slices.Clone(common), func(h string) bool {
		return slices.ContainsFunc(r.Header, func(own string) bool { return name(own) == name(h) })
	}), r.Header...)
	return r.finish(dir)
}
