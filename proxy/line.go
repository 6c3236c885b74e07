package proxy

import (
	"cmp"
	"slices"
)

// line is a list of waiters that any of them can leave in one step.
type line struct{ head, tail *waiter }

func (l *line) link(w *waiter, inFront bool) {
	switch {
	case l.head == nil:
		l.head, l.tail = w, w
	case inFront:
		w.next, l.head.previous, l.head = l.head, w, w
	default:
		w.previous, l.tail.next, l.tail = l.tail, w, w
	}
	w.line = l
}

func (l *line) unlink(w *waiter) {
	if w.previous != nil {
		w.previous.next = w.next
	} else {
		l.head = w.next
	}
	if w.next != nil {
		w.next.previous = w.previous
	} else {
		l.tail = w.previous
	}
	w.previous, w.next, w.line = nil, nil, nil
}

// clear appends the waiters to a list.
func (l *line) clear(list []*waiter) []*waiter {
	for l.head != nil {
		list = append(list, l.head)
		l.unlink(l.head)
	}
	return list
}

// fill adds waiters in the order of their tickets.
func (l *line) fill(list []*waiter) {
	slices.SortFunc(list, func(a, b *waiter) int { return cmp.Compare(a.ticket, b.ticket) })
	for _, w := range list {
		l.link(w, false)
	}
}
