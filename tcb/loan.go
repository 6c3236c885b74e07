package tcb

import (
	"encoding/binary"
	"slices"
)

// A send queue can hold the application's own memory in place of a copy. Such a loan
// stands in the queue as a medium chunk under another name, whose start and end are
// positions in the loan. It is charged to the pool as the copy would have been.
const (
	// Less than leastLoan is cheaper to copy, and more than longestLoan would outgrow a cursor.
	leastLoan   = 2 * chunkData
	longestLoan = 48 << 10

	loanPlaces = 4 // added to the place of the chunk
)

type loanRef uint32

// loans is apart from the slabs, since the garbage collector must see it.
type loans struct {
	texts [][]byte
	free  []loanRef
}

func (l *loans) add(text []byte) loanRef {
	if len(l.free) == 0 {
		l.texts = append(l.texts, nil)
		l.free = append(slices.Grow(l.free, cap(l.texts)), loanRef(len(l.texts)-1))
	}
	r := l.free[len(l.free)-1]
	l.texts[r], l.free = text, l.free[:len(l.free)-1]
	return r
}

func (l *loans) remove(r loanRef) (text []byte) {
	text, l.texts[r], l.free = l.texts[r], nil, append(l.free, r)
	return text
}

func (r chunkRef) isLoan() bool { return r.place()>>2 == 2 }

func (c chunk) loan() loanRef { return loanRef(binary.LittleEndian.Uint32(c[chunkHeader:])) }

// octets returns what the start and end of c, which is at r, are positions in.
func (p *pool) octets(r chunkRef, c chunk) []byte {
	if r.isLoan() {
		return p.loans.texts[c.loan()]
	}
	return c
}

// borrow is append that keeps b itself.
func (p *pool) borrow(q *queue, b []byte) (done int) {
	for {
		n := min(len(b)-done, longestLoan, p.limit-p.used-blockBytes)
		if n < leastLoan {
			return done + p.append(q, b[done:])
		}
		loan := p.loans.add(b[done:][:n])
		done += n
		p.used, p.borrowed = p.used+n, p.borrowed+n

		r := p.alloc(mediumChunk-chunkHeader) + loanPlaces
		c := p.at(r)
		c.setNext(0)
		c.setStart(0)
		c.setEnd(n)
		binary.LittleEndian.PutUint32(c[chunkHeader:], uint32(loan))
		if q.tail == 0 {
			q.head = r
		} else {
			p.at(q.tail).setNext(r)
		}
		q.tail, q.len = r, q.len+uint32(n)
	}
}

// endLoan forgets the application's memory, and returns the chunk's usual name.
func (p *pool) endLoan(r chunkRef) chunkRef {
	n := len(p.loans.remove(p.at(r).loan()))
	p.used, p.borrowed = p.used-n, p.borrowed-n
	return r - loanPlaces
}
