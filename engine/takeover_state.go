package engine

import (
	"errors"
	"math"

	"github.com/xdptcp/xdptcp/engine/internal/kernel"
	"github.com/xdptcp/xdptcp/engine/internal/takeover"
	"github.com/xdptcp/xdptcp/tcb"
)

// StateWriter takes a program's state for its successor, which reads the same values
// in the same order from a [StateReader]. It is valid only during the call that gets it.
type StateWriter struct {
	out    takeover.Writer
	worker *Worker // nil for the state of the whole program
	err    error
}

// Uint writes a number. A small one takes one byte.
func (s *StateWriter) Uint(n uint64) { s.out.Uint(n) }

// Int writes a number that may be negative, or a time such as [Worker.Now], which goes on.
func (s *StateWriter) Int(n int64) { s.out.Int(n) }

// Bytes writes a copy of b.
func (s *StateWriter) Bytes(b []byte) { s.out.Bytes(b) }

// Conn writes a reference to a connection of the same worker, or the zero Conn. It is
// for [Handler.OnSave] only.
func (s *StateWriter) Conn(c Conn) {
	if c.worker != nil && c.worker != s.worker {
		s.err = errors.New("the program saves a Conn away from its worker: refer to one only in OnSave, and only of the same worker")
	}
	writeHandle(&s.out, c.handle)
}

// StateReader gives what a [StateWriter] has taken. So that a program can add values
// in a later version, reading beyond the end gives zeros, and what is left unread is
// ignored. It is valid only during the call that gets it.
type StateReader struct {
	in    takeover.Reader
	moves *moves // nil for the state of the whole program
}

// Uint reads a number.
func (s *StateReader) Uint() uint64 {
	if !s.in.More() {
		return 0
	}
	return s.in.Uint()
}

// Int reads a number that may be negative.
func (s *StateReader) Int() int64 {
	if !s.in.More() {
		return 0
	}
	return s.in.Int()
}

// Bytes returns bytes that are valid only as long as the reader.
func (s *StateReader) Bytes() []byte {
	if !s.in.More() {
		return nil
	}
	return s.in.Bytes()
}

// Conn returns what a connection is now called, or the zero Conn if it had ended. The
// connection exists, although its own OnRestore may be yet to come.
func (s *StateReader) Conn() Conn {
	if !s.in.More() {
		return Conn{}
	}
	if m := s.moves.find(readHandle(&s.in)); m != nil {
		return Conn{s.moves.to, m.now}
	}
	return Conn{}
}

// A handle is written as its index, with a bit for the local ones, and its generation.
func writeHandle(w *takeover.Writer, h tcb.Handle) {
	w.Uint(uint64(uint32(h)<<1 | uint32(h)>>31))
	w.Uint(uint64(h >> 32))
}

func readHandle(r *takeover.Reader) tcb.Handle {
	place, generation := r.Uint(), r.Uint()
	r.Check(max(place, generation) <= math.MaxUint32, "a connection's name is too long")
	return tcb.Handle(generation<<32 | place&1<<31 | place>>1)
}

const movesInAPage = 1024

// moves has the new names of one old worker's connections.
type moves struct {
	to          *Worker
	wire, local [][]move // pages, by the old index
	spare       []move   // made beforehand
	count       int
}

type move struct {
	now        tcb.Handle
	generation uint32 // of the old handle
	tag        tcb.Tag
}

// restoredTag is the tag of a move once OnRestore has been called.
const restoredTag = math.MaxUint32

// prepare takes the page faults for so many connections.
func (ms *moves) prepare(conns int) {
	ms.spare = make([]move, (conns/movesInAPage+1)*movesInAPage)
	for i := 0; i < len(ms.spare); i += 128 {
		ms.spare[i].tag = restoredTag
	}
}

func (ms *moves) pagesOf(old tcb.Handle) (pages *[][]move, page, i int) {
	if pages = &ms.wire; kernel.Owns(old) {
		pages = &ms.local
	}
	i = int(kernel.Index(old))
	return pages, i / movesInAPage, i % movesInAPage
}

// add reports whether the old handle's place was free.
func (ms *moves) add(old, now tcb.Handle, tag tcb.Tag) bool {
	pages, page, i := ms.pagesOf(old)
	if short := page + 1 - len(*pages); short > 0 {
		*pages = append(*pages, make([][]move, short)...)
	}
	if (*pages)[page] == nil {
		if len(ms.spare) == 0 {
			ms.spare = make([]move, movesInAPage)
		}
		(*pages)[page], ms.spare = ms.spare[:movesInAPage], ms.spare[movesInAPage:]
	}
	m := &(*pages)[page][i]
	free := m.now == 0
	*m = move{now, uint32(old >> 32), tag}
	ms.count++
	return free
}

func (ms *moves) find(old tcb.Handle) *move {
	if ms == nil {
		return nil
	}
	if pages, page, i := ms.pagesOf(old); page < len(*pages) && (*pages)[page] != nil {
		if m := &(*pages)[page][i]; m.now != 0 && m.generation == uint32(old>>32) {
			return m
		}
	}
	return nil
}
