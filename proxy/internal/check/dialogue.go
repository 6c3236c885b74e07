package check

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"
	"syscall"

	"github.com/xdptcp/xdptcp/proxy/internal/config"
)

// reply is what has come since the last send.
type reply struct {
	data []byte
	end  error // why there will be no more
}

var errFull = fmt.Errorf("the reply is longer than %d KiB", config.MaxReply>>10)

// readMore takes all that has come, or its rest would pass for the next reply.
func (r *reply) readMore(from io.Reader) {
	r.data = slices.Grow(r.data, config.MaxReply-len(r.data))
	n, err := from.Read(r.data[len(r.data):config.MaxReply])
	if r.data, r.end = r.data[:len(r.data)+n], err; len(r.data) == config.MaxReply {
		r.end = errFull
	}
}

// whole reports whether the reply has ended, and not merely failed to come.
func (r *reply) whole() bool {
	return errors.Is(r.end, errFull) || errors.Is(r.end, io.EOF) || errors.Is(r.end, io.ErrUnexpectedEOF) || errors.Is(r.end, syscall.ECONNRESET)
}

func matches(e *config.Expectation, data []byte) bool {
	switch {
	case e.InHex:
		return e.Regexp.Match(fmt.Appendf(nil, "%X", data))
	case e.Regexp != nil:
		return e.Regexp.Match(data)
	}
	return bytes.Contains(data, []byte(e.Text))
}

func pattern(e *config.Expectation) string {
	if e.Regexp != nil {
		return e.Regexp.String()
	}
	return e.Text
}

// expect reads until the reply decides e.
func (r *reply) expect(e *config.Expectation, from io.Reader) error {
	for ; ; r.readMore(from) {
		enough := len(r.data) >= max(e.MinBytes, 1)
		found := enough && matches(e, r.data)
		switch {
		case found && e.Negate:
			return fmt.Errorf("found %.80q in %.80q", pattern(e), r.data)
		case found:
			return nil
		case enough && (e.MinBytes > 0 || r.whole()):
			if e.Negate {
				return nil
			}
			return fmt.Errorf("no %.80q in %.80q", pattern(e), r.data)
		case r.end != nil:
			return fmt.Errorf("looking for %.80q: %w", pattern(e), incomplete(r.data, r.end))
		}
	}
}

func (p *Probe) dialogue() (string, error) {
	var r reply
	for i, step := range p.Check.Steps {
		var err error
		switch {
		case step.Connect != nil:
			r, err = reply{data: r.data[:0]}, p.connect(step.Connect)
		case step.Expect != nil:
			err = r.expect(step.Expect, p.stream)
		default:
			r, err = reply{data: r.data[:0]}, p.send(step.Send)
		}
		if err != nil {
			return "", fmt.Errorf("step %d: %w", i+1, err)
		}
	}
	if len(p.Check.Steps) > 0 {
		return "all steps succeeded", nil
	}
	return "connected", nil
}
