package engine

import (
	"slices"

	"github.com/xdptcp/xdptcp/engine/internal/kernel"
	"github.com/xdptcp/xdptcp/tcb"
)

const storePage = 256

// Store keeps a T for each connection of one worker, and lets go of it when the
// connection ends. It allocates only when the worker has more connections than ever
// before, and if T holds no pointers the garbage collector never scans it. The zero
// value is ready to use.
type Store[T any] struct {
	wire, local []*page[T]
}

type page[T any] struct {
	inUse int
	slots [storePage]stored[T]
}

type stored[T any] struct {
	owner tcb.Handle
	value T
}

// Of returns the connection's value, which starts as zero and stays in place
// until [Handler.OnClose] returns. After that Of returns nil.
func (s *Store[T]) Of(c Conn) *T {
	if c.worker == nil {
		return nil
	}
	if value := s.find(c); value != nil {
		return value
	}
	return s.claim(c)
}

func (s *Store[T]) pagesOf(c Conn) *[]*page[T] {
	if c.isLocal() {
		return &s.local
	}
	return &s.wire
}

func (s *Store[T]) find(c Conn) *T {
	pages, i := *s.pagesOf(c), kernel.Index(c.handle)
	if n := i / storePage; n < uint(len(pages)) && pages[n] != nil {
		if slot := &pages[n].slots[i%storePage]; slot.owner == c.handle {
			return &slot.value
		}
	}
	return nil
}

func (s *Store[T]) claim(c Conn) *T {
	if !c.worker.heir { // or else none has ended yet, and looking would miss the cache
		if _, exists := c.stack().Tag(c.handle); !exists {
			return nil
		}
	}
	pages, i := s.pagesOf(c), kernel.Index(c.handle)
	n := int(i / storePage)
	for n >= len(*pages) {
		*pages = append(*pages, nil)
	}
	if (*pages)[n] == nil {
		(*pages)[n] = new(page[T])
	}
	p := (*pages)[n]
	slot := &p.slots[i%storePage]
	if slot.owner == 0 {
		if p.inUse++; p.inUse == 1 {
			c.worker.pagesOf(c).add(n, p)
		}
	}
	*slot = stored[T]{owner: c.handle}
	return &slot.value
}

func (p *page[T]) release(h tcb.Handle) (empty bool) {
	if slot := &p.slots[kernel.Index(h)%storePage]; slot.owner == h {
		*slot = stored[T]{}
		p.inUse--
	}
	return p.inUse == 0
}

// pagesInUse lists, by their number, the pages of all Stores that have a value for
// an open connection. A Store that the program drops thus goes with its last one.
type pagesInUse [][]anyPage

type anyPage interface{ release(tcb.Handle) (empty bool) }

func (w *Worker) pagesOf(c Conn) *pagesInUse {
	if c.isLocal() {
		return &w.localPages
	}
	return &w.wirePages
}

func (u *pagesInUse) add(n int, p anyPage) {
	for n >= len(*u) {
		*u = append(*u, nil)
	}
	(*u)[n] = append((*u)[n], p)
}

func (u *pagesInUse) release(c Conn) {
	if n := kernel.Index(c.handle) / storePage; n < uint(len(*u)) {
		(*u)[n] = slices.DeleteFunc((*u)[n], func(p anyPage) bool { return p.release(c.handle) })
	}
}
