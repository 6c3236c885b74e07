package takeover

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"sync/atomic"
	"time"
)

// Kind says what a message is. The numbers are part of the format.
type Kind uint8

// The messages between the processes, in their order. Refusal may take the place of any.
const (
	Refusal  Kind = iota // why the sender gives up
	Hello                // successor: the latest format that it reads, and its program
	Offer                // engine: all that does not change while it serves
	Freeze               // successor: it is prepared
	Frozen               // engine: the rest, and a channel for each worker
	Switch               // successor: these XDP programs are ready to steer
	Switched             // engine: they do, and all state has been sent
	Commit               // successor: it serves from now on

	// Draft may come before Freeze. An empty one from the successor asks for them. The engine's
	// have a worker's number and a piece from tcb's SaveAhead, and the last is empty.
	Draft
)

// The messages on a worker's channel, in their order.
const (
	Worker   Kind = 16 + iota // counters, dial targets and bindings
	TCP                       // a piece from tcb; any number
	Local                     // connections of local peers; any number
	Handlers                  // what handlers keep for connections; any number
	End                       // wakes that are due
)

const (
	headerLen = 9 // the kind, and the numbers of bytes and of descriptors
	// filesAtOnce is SCM_MAX_FD. Each such batch follows the text with one byte of its own.
	filesAtOnce = 253
	// readStep keeps a false length from taking memory.
	readStep = 1 << 20
	// lastWords is the time to finish a message that was interrupted, and to write or read a refusal.
	lastWords = 100 * time.Millisecond
)

// ErrLost means that the other process has ended or has closed the channel.
var ErrLost = errors.New("the other process has gone")

// RefusedError is the other process's reason for giving up.
type RefusedError string

func (e RefusedError) Error() string { return string(e) }

// Channel is one end of a unix stream socket. It is not safe for concurrent use.
type Channel struct {
	// PID is the other process, or zero if that is in another PID namespace.
	PID int
	// Moved counts the steps of all channels that share it.
	Moved *atomic.Uint64

	conn        *net.UnixConn
	in          Reader
	buffer      []byte
	grace       time.Duration // none on a branch, which carries no refusal
	interrupted atomic.Bool
	broken      bool // a message was sent in part
}

func newChannel(conn *net.UnixConn, pid int) *Channel {
	return &Channel{conn: conn, PID: pid, Moved: new(atomic.Uint64), grace: lastWords}
}

// Close closes the channel, with the descriptors of its last message that were not taken.
func (c *Channel) Close() {
	c.in.Close()
	c.conn.Close()
}

// Within makes calls fail once ctx has ended. A message that has begun may yet be finished,
// or no refusal could follow it. Calling undo, which may be repeated, ends all that.
func (c *Channel) Within(ctx context.Context) (undo func()) {
	interrupted := make(chan struct{})
	stop := context.AfterFunc(ctx, func() {
		c.interrupted.Store(true)
		_ = c.conn.SetReadDeadline(time.Unix(1, 0)) // fails only if it is closed
		_ = c.conn.SetWriteDeadline(time.Now().Add(c.grace))
		close(interrupted)
	})
	return func() {
		if stop != nil && !stop() {
			<-interrupted
		}
		stop = nil
		c.interrupted.Store(false)
		_ = c.conn.SetDeadline(time.Time{})
	}
}

// Send sends the message and empties w.
func (c *Channel) Send(kind Kind, w *Writer) error {
	defer w.Reset()
	if w.err != nil {
		return w.err
	}
	return c.send(kind, w.text, w.files)
}

// SendText sends a message without descriptors.
func (c *Channel) SendText(kind Kind, text []byte) error { return c.send(kind, text, nil) }

func (c *Channel) send(kind Kind, text []byte, files []int) error {
	if uint64(len(text)) >= 1<<32 {
		return errors.New("a part of the state is 4 GiB or more: save less for the program or a connection")
	}
	if c.interrupted.Load() {
		return ErrLost
	}
	header := binary.LittleEndian.AppendUint32([]byte{byte(kind)}, uint32(len(text)))
	parts := net.Buffers{binary.LittleEndian.AppendUint32(header, uint32(len(files)))}
	c.broken = true
	for {
		step := min(len(text), readStep)
		parts, text = append(parts, text[:step]), text[step:]
		if _, err := parts.WriteTo(c.conn); err != nil {
			return ErrLost
		}
		if c.Moved.Add(1); len(text) == 0 {
			break
		}
	}
	for batch := range slices.Chunk(files, filesAtOnce) {
		if err := sendFiles(c.conn, batch); err != nil {
			return err
		}
		c.Moved.Add(1)
	}
	c.broken = false
	return nil
}

// Next returns the next message, which is valid until the next call. A refusal is an error.
func (c *Channel) Next() (Kind, *Reader, error) {
	c.in.Close()
	var header [headerLen]byte
	if _, err := io.ReadFull(c.conn, header[:]); err != nil {
		return 0, nil, ErrLost
	}
	kind, size, files := Kind(header[0]), int(binary.LittleEndian.Uint32(header[1:])), int(binary.LittleEndian.Uint32(header[5:]))
	for c.buffer = c.buffer[:0]; len(c.buffer) < size; c.Moved.Add(1) {
		have, step := len(c.buffer), min(size-len(c.buffer), readStep)
		c.buffer = slices.Grow(c.buffer, step)[:have+step]
		if _, err := io.ReadFull(c.conn, c.buffer[have:]); err != nil {
			return 0, nil, ErrLost
		}
	}
	for c.in = (Reader{text: c.buffer}); len(c.in.files) < files; c.Moved.Add(1) {
		batch, err := receiveFiles(c.conn, min(files-len(c.in.files), filesAtOnce))
		if c.in.files = append(c.in.files, batch...); err != nil {
			return 0, nil, err
		}
	}
	if kind == Refusal {
		return 0, nil, RefusedError(oneLine(c.buffer))
	}
	return kind, &c.in, nil
}

func oneLine(text []byte) []byte {
	const longest = 1024
	text = text[:min(len(text), longest)]
	for i, b := range text {
		text[i] = max(b, ' ')
	}
	return text
}

// Expect is Next for a message of one kind.
func (c *Channel) Expect(want Kind) (*Reader, error) {
	kind, r, err := c.Next()
	if err == nil && kind != want {
		return nil, fmt.Errorf("%w: message %d came in place of %d", ErrDamaged, kind, want)
	}
	return r, err
}

// Refuse tells the other process why this one gives up, if it can.
func (c *Channel) Refuse(why error) {
	if !c.broken {
		_ = c.conn.SetDeadline(time.Now().Add(c.grace))
		_ = c.SendText(Refusal, []byte(why.Error()))
	}
}

// Explain replaces ErrLost by the refusal that the other process has left, if any.
func (c *Channel) Explain(err error) error {
	if errors.Is(err, ErrLost) {
		_ = c.conn.SetDeadline(time.Now().Add(c.grace))
		var last error
		for last == nil {
			_, _, last = c.Next()
		}
		if refused, ok := errors.AsType[RefusedError](last); ok {
			return refused
		}
	}
	return err
}

// Committed decides a takeover for good, after the wait for Commit has been given up.
// The kernel orders the successor's one write and this shutdown: either the message is
// found here, or the write fails and the successor never serves.
func (c *Channel) Committed() bool {
	_ = c.conn.CloseRead() // fails only if it is closed
	_, err := c.Expect(Commit)
	return err == nil
}
