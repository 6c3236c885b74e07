package main

import (
	"bytes"
	"fmt"
)

// enoughReplies ends a batch, so that a client that does not read can be held back.
const enoughReplies = 32 << 10

// interpreter runs commands, and knows nothing of connections.
type interpreter struct {
	db      *database
	words   [][]byte
	replies []byte
}

// run executes whole commands from the start of data. The replies are valid until
// the next call, and last says that the connection is to be closed after them.
func (in *interpreter) run(data []byte) (consumed int, replies []byte, last bool) {
	in.replies = in.replies[:0]
	for consumed < len(data) && len(in.replies) < enoughReplies && !last {
		words, n, err := parse(in.words[:0], data[consumed:])
		if in.words = words; err != nil {
			return len(data), fmt.Appendf(in.replies, "-ERR Protocol error: %v\r\n", err), true
		}
		if n == 0 {
			break
		}
		if consumed += n; len(words) > 0 {
			in.replies, last = in.execute(in.replies, words[0], words[1:])
		}
	}
	return consumed, in.replies, last
}

func (in *interpreter) execute(out, name []byte, args [][]byte) (_ []byte, last bool) {
	is := func(command string, arguments int) bool { return len(args) == arguments && isWord(name, command) }
	switch {
	case is("GET", 1):
		if value, ok := in.db.get(args[0]); ok {
			return appendBulk(out, value), false
		}
		return append(out, "$-1\r\n"...), false
	case is("SET", 2):
		in.db.set(args[0], args[1])
		return append(out, "+OK\r\n"...), false
	case is("INCR", 1):
		if n, ok := in.db.increment(args[0]); ok {
			return appendNumber(out, ':', n), false
		}
		return append(out, "-ERR value is not an integer or out of range\r\n"...), false
	case isWord(name, "DEL") && len(args) > 0:
		return appendNumber(out, ':', int64(in.db.delete(args))), false
	case is("PING", 0):
		return append(out, "+PONG\r\n"...), false
	case is("PING", 1), is("ECHO", 1):
		return appendBulk(out, args[0]), false
	case is("QUIT", 0):
		return append(out, "+OK\r\n"...), true

	// What redis-benchmark and redis-cli ask when they start.
	case is("CONFIG", 2) && isWord(args[0], "GET"):
		if value, ok := settings[string(args[1])]; ok {
			return appendBulk(appendBulk(append(out, "*2\r\n"...), args[1]), value), false
		}
		return append(out, "*0\r\n"...), false
	case isWord(name, "COMMAND"):
		return append(out, "*0\r\n"...), false
	}
	return fmt.Appendf(out, "-ERR unknown command %.40q, or wrong number of arguments\r\n", name), false
}

var settings = map[string]string{"save": "", "appendonly": "no"}

func isWord(word []byte, want string) bool {
	return len(word) == len(want) && bytes.EqualFold(word, []byte(want))
}
