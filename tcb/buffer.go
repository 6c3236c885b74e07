package tcb

// queue is a run of octets in a list of chunks. An empty queue owns no chunk.
type queue struct {
	head, tail chunkRef
	len        uint32
}

// cursor is a position in a queue. It stays at the end of a chunk until it
// must move on, so it is valid as long as the octet before it is queued.
type cursor struct {
	chunk chunkRef
	pos   uint16
}

// append queues as much of b as the pool holds and returns how much that was. New
// chunks are sized for the whole queue, so a long one is made of the largest.
func (p *pool) append(q *queue, b []byte) int {
	var last chunk
	done := 0
	if q.tail != 0 {
		if last = p.at(q.tail); !q.tail.isLoan() {
			done = copy(last[last.end():], b)
			last.setEnd(last.end() + done)
		}
	}
	for done < len(b) && !p.exhausted() {
		r := p.alloc(int(q.len) + len(b))
		if last == nil {
			q.head = r
		} else {
			last.setNext(r)
		}
		q.tail, last = r, p.at(r)
		n := copy(last[chunkHeader:], b[done:])
		last.begin(n)
		done += n
	}
	q.len += uint32(done)
	return done
}

// front returns the first contiguous octets of a queue that is not empty.
func (p *pool) front(q *queue) []byte {
	c := p.at(q.head)
	return p.octets(q.head, c)[c.start():c.end():c.end()]
}

// discard drops the first n octets.
func (p *pool) discard(q *queue, n uint32) {
	q.len -= n
	if q.len == 0 && q.head == q.tail {
		// A small reply has been acknowledged: no need to touch its chunk.
		if q.head != 0 {
			p.release(q.head)
		}
		*q = queue{}
		return
	}
	for n > 0 {
		c := p.at(q.head)
		held := uint32(c.end() - c.start())
		if n < held {
			c.setStart(c.start() + int(n))
			return
		}
		n -= held
		p.release(q.head)
		q.head = c.next()
	}
	if q.head == 0 {
		q.tail = 0
	}
}

func (p *pool) clear(q *queue) { p.discard(q, q.len) }

// truncate keeps the first n octets.
func (p *pool) truncate(q *queue, n uint32) {
	if n == 0 {
		p.clear(q)
		return
	}
	at := p.skip(p.start(q), n)
	last := p.at(at.chunk)
	for r := last.next(); r != 0; r = p.at(r).next() {
		p.release(r)
	}
	last.setNext(0)
	last.setEnd(int(at.pos))
	q.tail, q.len = at.chunk, n
}

// join moves all of from to the end of q. Chunks that meet are merged while the
// first can hold them, so that tiny fragments cannot pin a chunk each.
func (p *pool) join(q, from *queue) {
	if q.len == 0 {
		*q, *from = *from, queue{}
		return
	}
	last := p.at(q.tail)
	for from.len > 0 {
		first := p.front(from)
		if q.tail.isLoan() || chunkHeader+len(last.text())+len(first) > len(last) {
			last.setNext(from.head)
			q.tail, q.len = from.tail, q.len+from.len
			break
		}
		if last.end()+len(first) > len(last) {
			last.setEnd(chunkHeader + copy(last[chunkHeader:], last.text()))
			last.setStart(chunkHeader)
		}
		last.setEnd(last.end() + copy(last[last.end():], first))
		q.len += uint32(len(first))
		p.discard(from, uint32(len(first)))
	}
	*from = queue{}
}

func (p *pool) start(q *queue) cursor { return cursor{q.head, uint16(p.at(q.head).start())} }

// skip returns the position n octets after the cursor.
func (p *pool) skip(at cursor, n uint32) cursor {
	if n == 0 {
		return at
	}
	for c, pos := p.at(at.chunk), int(at.pos)+int(n); ; p.skips++ {
		beyond := pos - c.end()
		if beyond <= 0 {
			return cursor{at.chunk, uint16(pos)}
		}
		at.chunk = c.next()
		c = p.at(at.chunk)
		pos = c.start() + beyond
	}
}

// read fills b from the cursor on and returns the position after it.
func (p *pool) read(at cursor, b []byte) cursor {
	if len(b) == 0 {
		return at
	}
	for c, pos := p.at(at.chunk), int(at.pos); ; pos = c.start() {
		n := copy(b, p.octets(at.chunk, c)[pos:c.end()])
		if n == len(b) {
			return cursor{at.chunk, uint16(pos + n)}
		}
		b, at.chunk = b[n:], c.next()
		c = p.at(at.chunk)
	}
}
