package metrics

import (
	"github.com/xdptcp/xdptcp/engine/internal/takeover"
	"github.com/xdptcp/xdptcp/seg"
)

// lists are the counters that go on after a takeover. Each only grows, at its end.
func (l *Link) lists() [][]*uint64 {
	return [][]*uint64{l.Totals(), each(l.Batches[:]), {&l.Unfinished, &l.HandOvers, &l.HandOverDrops, &l.Accepted, &l.Dialed}}
}

func each(counters []uint64) []*uint64 {
	list := make([]*uint64, len(counters))
	for i := range counters {
		list[i] = &counters[i]
	}
	return list
}

// Save writes the counters.
func (l *Link) Save(w *takeover.Writer) {
	for _, list := range l.lists() {
		w.Counters(list...)
	}
	for why, n := range l.ParserDrops {
		if name := seg.Drop(why).String(); n > 0 && name != "" {
			w.String(name)
			w.Uint(n)
		}
	}
	w.String("")
}

// Add adds what Save has written.
func (l *Link) Add(r *takeover.Reader) {
	for _, list := range l.lists() {
		r.AddTo(list...)
	}
	for name := r.Text(); name != ""; name = r.Text() {
		n := r.Uint()
		for why := range l.ParserDrops {
			if seg.Drop(why).String() == name {
				l.ParserDrops[why] += n
			}
		}
	}
}

func (s *Stack) lists() [][]*uint64 {
	return [][]*uint64{{&s.PortsExhausted, &s.Undelivered}, each(s.endings[:])}
}

// Save writes the counters, but for those of the two stacks.
func (s *Stack) Save(w *takeover.Writer) {
	for _, list := range s.lists() {
		w.Counters(list...)
	}
}

// Add adds what Save has written.
func (s *Stack) Add(r *takeover.Reader) {
	for _, list := range s.lists() {
		r.AddTo(list...)
	}
}
