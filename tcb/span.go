package tcb

import "github.com/xdptcp/xdptcp/seg"

type spanRef uint32

// ordering selects one of the two lists that a span is in.
type ordering uint8

const (
	bySeq ordering = iota
	byTime
)

// span is a stretch of sequence space: sent and not yet acknowledged in the
// scoreboard, or received ahead of RCV.NXT in the reassembly queue.
type span struct {
	seg.Block
	links [2]struct{ prev, next spanRef }

	// Scoreboard.
	sentAt  Time
	text    cursor // at Start, except in the first span
	ordinal ordinal
	fate    fate
	resent  bool
	untimed bool // sentAt is not that of every octet

	// Reassembly.
	fin  bool
	data queue
	cost uint32 // what it is charged to Limits.OutOfOrder
}

type spanList struct{ first, last spanRef }

// seekSteps bounds the search that one segment can cause, however many holes
// the peer has made.
const seekSteps = 128

type spanPool struct {
	slab[spanRef, span]
	visits uint64 // lets tests bound the work for a segment
}

func (p *spanPool) at(r spanRef) *span {
	p.visits++
	return p.slab.at(r)
}

func (p *spanPool) next(r spanRef, by ordering) spanRef { return p.at(r).links[by].next }
func (p *spanPool) prev(r spanRef, by ordering) spanRef { return p.at(r).links[by].prev }

// insert puts r behind after, or first if after is zero.
func (p *spanPool) insert(l *spanList, by ordering, after, r spanRef) {
	forward := &l.first
	if after != 0 {
		forward = &p.at(after).links[by].next
	}
	link, back := &p.at(r).links[by], &l.last
	link.prev, link.next = after, *forward
	if link.next != 0 {
		back = &p.at(link.next).links[by].prev
	}
	*forward, *back = r, r
}

func (p *spanPool) remove(l *spanList, by ordering, r spanRef) {
	link := p.at(r).links[by]
	forward, back := &l.first, &l.last
	if link.prev != 0 {
		forward = &p.at(link.prev).links[by].next
	}
	if link.next != 0 {
		back = &p.at(link.next).links[by].prev
	}
	*forward, *back = link.next, link.prev
}

// seek returns the last span that starts at or before seq, or zero if there is
// none. It walks from the nearest of the list's ends and the hints. If it runs
// out of steps it returns false and how far it got, which as the next hint
// lets a repeated search finish.
func (p *spanPool) seek(l *spanList, seq seg.Seq, hints [2]spanRef) (spanRef, bool) {
	if l.first == 0 || seq.Before(p.at(l.first).Start) {
		return 0, true
	}
	r := l.first
	for _, hint := range [...]spanRef{l.last, hints[0], hints[1]} {
		if hint != 0 && p.at(hint).distance(seq) < p.at(r).distance(seq) {
			r = hint
		}
	}
	for range seekSteps {
		sp := p.at(r)
		switch link := sp.links[bySeq]; {
		case seq.Before(sp.Start):
			r = link.prev
		case link.next != 0 && !seq.Before(p.at(link.next).Start):
			r = link.next
		default:
			return r, true
		}
	}
	return r, false
}

func (sp *span) distance(seq seg.Seq) uint32 {
	switch {
	case seq.Before(sp.Start):
		return sp.Start.Sub(seq)
	case seq.Before(sp.End):
		return 0
	}
	return seq.Sub(sp.End) + 1
}

func earlier(a, b seg.Seq) seg.Seq {
	if a.Before(b) {
		return a
	}
	return b
}

func later(a, b seg.Seq) seg.Seq {
	if a.After(b) {
		return a
	}
	return b
}

// excess returns how far a exceeds b.
func excess(a, b uint32) uint32 { return a - min(a, b) }
