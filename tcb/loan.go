package tcb

import (
	"encoding/binary"
	"slices"
)

// A queue can hold the memory of the application, or of a frame, in place of a copy. Such
// a loan stands in the queue as a medium chunk under another name, whose start and end are
// positions in the loan. It is charged to the pool as the copy would have been.
const (
	// Less than leastLoan is cheaper to copy, and more than longestLoan would outgrow a cursor.
	leastLoan   = 2 * chunkData
	longestLoan = 1<<16 - 1

	loanPlaces = 4 // added to the place of the chunk
)

// Holds counts the places in which a stack keeps part of a frame. See [Stack.Lend].
type Holds int

type loan struct {
	text  []byte
	holds *Holds // nil for static data
}

type loanRef uint32

// loans is apart from the slabs, since the garbage collector must see it.
type loans struct {
	all  []loan
	free []loanRef
}

func (l *loans) add(n loan) loanRef {
	if len(l.free) == 0 {
		l.all = append(l.all, loan{})
		l.free = append(slices.Grow(l.free, cap(l.all)), loanRef(len(l.all)-1))
	}
	r := l.free[len(l.free)-1]
	if l.all[r], l.free = n, l.free[:len(l.free)-1]; n.holds != nil {
		*n.holds++
	}
	return r
}

func (l *loans) remove(r loanRef) (n loan) {
	if n, l.all[r], l.free = l.all[r], (loan{}), append(l.free, r); n.holds != nil {
		*n.holds--
	}
	return n
}

// Lend lets the stack keep the text of the segments that it is given until the next
// call, in place of a copy. The caller must leave their memory alone while the count
// is not zero, which the stack changes during any call. With nil, text is copied.
func (s *Stack) Lend(holds *Holds) { s.lent = holds }

// Forward is Send for the data of the present [Application.Deliver], or its end, which
// the application must not change afterwards. If that data is lent, the stack may keep
// it in place of a copy. Other data is copied.
func (s *Stack) Forward(h Handle, data []byte) (int, error) {
	if o := &s.offered; o.holds != nil && 0 < len(data) && len(data) <= len(o.text) && &data[0] == &o.text[len(o.text)-len(data)] {
		return s.send(h, data, asLent)
	}
	return s.send(h, data, amongLoans)
}

// deliverLoan is deliver for text that Forward need not copy.
func (s *Stack) deliverLoan(c *conn, l loan) int {
	s.offered = l
	n := s.deliver(c, l.text)
	s.offered = loan{}
	return n
}

func (r chunkRef) isLoan() bool { return r.place()>>2 == 2 }

func (c chunk) loan() loanRef { return loanRef(binary.LittleEndian.Uint32(c[chunkHeader:])) }

// octets returns what the start and end of c, which is at r, are positions in.
func (p *pool) octets(r chunkRef, c chunk) []byte {
	if r.isLoan() {
		return p.loans.all[c.loan()].text
	}
	return c
}

// holdsOf returns nil unless the chunk at r stands for part of a frame.
func (p *pool) holdsOf(r chunkRef) *Holds {
	if r.isLoan() {
		return p.loans.all[p.at(r).loan()].holds
	}
	return nil
}

// borrow is append that keeps b itself.
func (p *pool) borrow(q *queue, b []byte, holds *Holds) (done int) {
	for {
		n := len(b) - done
		if n > longestLoan {
			n = min(longestLoan, n-leastLoan) // so that the rest is a loan too
		}
		if n = min(n, p.limit-p.used-blockBytes); n < leastLoan {
			return done + p.append(q, b[done:])
		}
		ref := p.loans.add(loan{b[done:][:n], holds})
		done += n
		p.used, p.borrowed = p.used+n, p.borrowed+n

		r := p.alloc(mediumChunk-chunkHeader) + loanPlaces
		c := p.at(r)
		c.setNext(0)
		c.setStart(0)
		c.setEnd(n)
		binary.LittleEndian.PutUint32(c[chunkHeader:], uint32(ref))
		if q.tail == 0 {
			q.head = r
		} else {
			p.at(q.tail).setNext(r)
		}
		q.tail, q.len = r, q.len+uint32(n)
	}
}

// endLoan gives the memory back, and returns the chunk's usual name.
func (p *pool) endLoan(r chunkRef) chunkRef {
	n := len(p.loans.remove(p.at(r).loan()).text)
	p.used, p.borrowed = p.used-n, p.borrowed-n
	return r - loanPlaces
}
