package engine

import (
	"github.com/xdptcp/xdptcp/engine/internal/kernel"
	"github.com/xdptcp/xdptcp/tcb"
)

const storePage = 256

// Store keeps a T for each connection of one worker. It allocates only when the
// worker has more connections than ever before, and if T holds no pointers the
// garbage collector never scans it. The zero value is ready to use.
type Store[T any] struct {
	wire, local storePages[T]
}

type storePages[T any] struct {
	pages []*[storePage]stored[T]
}

type stored[T any] struct {
	owner tcb.Handle
	value T
}

// Of returns the connection's value, which starts as zero and stays in place
// until [Handler.OnClose] returns. After that Of returns the stale value or nil,
// but never another connection's.
func (s *Store[T]) Of(c Conn) *T {
	if c.worker == nil {
		return nil
	}
	p, i := &s.wire, kernel.Index(c.handle)
	if c.isLocal() {
		p = &s.local
	}
	if page := i / storePage; page < uint(len(p.pages)) && p.pages[page] != nil {
		if slot := &p.pages[page][i%storePage]; slot.owner == c.handle {
			return &slot.value
		}
	}
	return p.claim(c, i)
}

func (s *storePages[T]) claim(c Conn, i uint) *T {
	if _, exists := c.stack().Tag(c.handle); !exists {
		return nil
	}
	page := int(i / storePage)
	for page >= len(s.pages) {
		s.pages = append(s.pages, nil)
	}
	if s.pages[page] == nil {
		s.pages[page] = new([storePage]stored[T])
	}
	slot := &s.pages[page][i%storePage]
	*slot = stored[T]{owner: c.handle}
	return &slot.value
}
