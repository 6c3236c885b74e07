package haproxy

import (
	"encoding/hex"
	"errors"
	"fmt"
	"regexp"
	"strings"
)

// maxLine bounds a line after its variables are expanded.
const maxLine = 64 << 10

// environment looks a variable up, as os.LookupEnv does.
type environment func(name string) (value string, set bool)

// splitter cuts a line into words, by sections 2.2 and 2.3 of HAProxy's manual.
type splitter struct {
	env   environment
	rest  string
	words []string
	word  []byte
	begun bool // also for the empty word, ""
	size  int
	unset []string
}

// split also returns the variables that have neither a value nor a default.
func split(line string, env environment) (words, unset []string, err error) {
	s := splitter{env: env, rest: line}
	var quote byte
	for s.rest != "" && err == nil {
		c := s.rest[0]
		s.rest = s.rest[1:]
		switch {
		case quote != 0 && c == quote:
			quote = 0
		case quote == '\'':
			s.add(string([]byte{c}))
		case c == '\\':
			err = s.escape(quote == '"')
		case quote == '"' && c == '$':
			err = s.variable()
		case quote == '"':
			s.add(string([]byte{c}))
		case c == '"' || c == '\'':
			quote, s.begun = c, true
		case c == '#':
			s.rest = ""
		case strings.IndexByte(" \t\v\f", c) >= 0:
			s.endWord()
		default:
			s.add(string([]byte{c}))
		}
		if s.size > maxLine {
			err = fmt.Errorf("the line is longer than %d KiB: split it", maxLine>>10)
		}
	}
	if err == nil && quote != 0 {
		err = fmt.Errorf("the quote %c is not closed: close it, or write \\%[1]c", quote)
	}
	s.endWord()
	return s.words, s.unset, err
}

func (s *splitter) add(text string) {
	s.word, s.begun, s.size = append(s.word, text...), true, s.size+len(text)
}

func (s *splitter) endWord() {
	if s.begun {
		s.words = append(s.words, string(s.word))
	}
	s.word, s.begun = s.word[:0], false
}

// escape reads what follows a backslash. One that starts no escape stands for itself.
func (s *splitter) escape(quoted bool) error {
	const names, values = " \t#\\'\"nrt", " \t#\\'\"\n\r\t"
	next := s.rest[:min(1, len(s.rest))]
	switch i := strings.Index(names, next); {
	case next != "" && i >= 0:
		s.add(values[i : i+1])
	case next == "$" && quoted:
		s.add("$")
	case next == "x":
		b, err := hex.DecodeString(s.rest[1:min(3, len(s.rest))])
		if err != nil || len(b) != 1 {
			return errors.New(`\x needs two hexadecimal digits`)
		}
		s.add(string(b))
		s.rest = s.rest[2:]
	default:
		s.add(`\`)
		return nil
	}
	s.rest = s.rest[1:]
	return nil
}

var variablePattern = regexp.MustCompile(`^(?:(\.?[A-Za-z_]\w*)|\{(\.?[A-Za-z_]\w*)(\[\*\])?(-[^}]*)?\})`)

// variable reads what follows a dollar sign in double quotes.
func (s *splitter) variable() error {
	m := variablePattern.FindStringSubmatch(s.rest)
	if m == nil {
		return errors.New(`$ starts no variable: write "${NAME}", "${NAME-default}" or \$`)
	}
	s.rest = s.rest[len(m[0]):]
	name, isList, fallback := m[1]+m[2], m[3] != "", m[4]
	value, set := s.env(name)
	if !set && fallback == "" {
		s.unset = append(s.unset, name)
	} else if !set {
		value = fallback[1:]
	}
	if !isList {
		s.add(value)
		return nil
	}
	for i, word := range strings.Fields(value) {
		if i > 0 {
			s.endWord()
		}
		s.add(word)
	}
	return nil
}
