package main

import (
	"bytes"
	"errors"
	"strconv"
)

const (
	maxCommand = 16 << 20

	// These bound the work of parsing an incomplete command again as it grows.
	maxInline = 64 << 10
	maxWords  = 4096
	maxHeader = 16
)

var (
	errCount  = errors.New("invalid multibulk length")
	errLength = errors.New("invalid bulk length")
	errInline = errors.New("too big inline request")
)

// parse appends the words of the first command in data, and returns its length.
// That is 0 if the command is incomplete.
func parse(words [][]byte, data []byte) (_ [][]byte, length int, err error) {
	if len(data) > 0 && data[0] == '*' {
		return parseArray(words, data)
	}
	end := bytes.IndexByte(data[:min(len(data), maxInline)], '\n')
	if end < 0 && len(data) >= maxInline {
		return words, 0, errInline
	}
	for word := range bytes.FieldsSeq(data[:end+1]) {
		words = append(words, word)
	}
	return words, end + 1, nil
}

func parseArray(words [][]byte, data []byte) (_ [][]byte, length int, err error) {
	count, length, ok := parseHeader(data, '*', maxWords)
	if !ok {
		return words, 0, errCount
	}
	for range count {
		size, n, ok := parseHeader(data[length:], '$', maxCommand)
		start := length + n
		switch length = start + size + 2; {
		case !ok:
			return words, 0, errLength
		case n == 0 || length > len(data):
			return words, 0, nil
		case string(data[length-2:length]) != "\r\n":
			return words, 0, errLength
		}
		words = append(words, data[start:start+size])
	}
	return words, length, nil
}

// parseHeader reads a line such as "$5\r\n". Both numbers are 0 if it is incomplete.
func parseHeader(data []byte, kind byte, most int) (number, length int, ok bool) {
	if len(data) == 0 {
		return 0, 0, true
	}
	i := 1
	for ; i < min(len(data), maxHeader) && number <= most && '0' <= data[i] && data[i] <= '9'; i++ {
		number = 10*number + int(data[i]-'0')
	}
	switch rest := data[i:]; {
	case data[0] != kind || number > most:
		return 0, 0, false
	case len(rest) == 0 || len(rest) == 1 && rest[0] == '\r':
		return 0, 0, true
	default:
		return number, i + 2, i > 1 && bytes.HasPrefix(rest, []byte("\r\n"))
	}
}

func appendNumber(out []byte, kind byte, n int64) []byte {
	return append(strconv.AppendInt(append(out, kind), n, 10), "\r\n"...)
}

func appendBulk[Text string | []byte](out []byte, text Text) []byte {
	return append(append(appendNumber(out, '$', int64(len(text))), text...), "\r\n"...)
}
