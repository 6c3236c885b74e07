package tcb

import "math/bits"

// tick is a Time in units of 65.5 µs, fine enough for RACK's reordering window
// in a data centre.
type tick uint64

const (
	tickShift   = 16
	slotBits    = 6
	wheelSlots  = 1 << slotBits
	wheelLevels = 8 // 16 + 8*6 bits cover every Time

	// The first timers are list heads: one for each slot, then the due list.
	dueList timerRef = wheelLevels*wheelSlots + 1
)

type timerRef uint32

type timer struct {
	at         tick
	prev, next timerRef
	owner      owner
}

// wheel is a hierarchical timing wheel. A timer sits at the level of the
// highest digit in which its tick differs from the present one. When time
// reaches a slot the whole list moves to the due list in one step, and is then
// fired or sorted further one timer at a time, so that the caller decides how
// long a million timers may hold up packets.
type wheel struct {
	timers   slab[timerRef, timer]
	now      tick
	occupied [wheelLevels]uint64
	steps    uint64 // lets tests bound the work of a turn
}

func (w *wheel) init() {
	for range dueList {
		r, t := w.timers.alloc()
		t.prev, t.next = r, r
	}
}

func (w *wheel) len() int { return w.timers.used() - int(dueList) }

func slotHead(level, slot int) timerRef { return timerRef(level*wheelSlots + slot + 1) }

// set starts the timer r, or a new one if r is zero, to fire no earlier than at.
func (w *wheel) set(r timerRef, o owner, at Time) timerRef {
	var t *timer
	if r == 0 {
		r, t = w.timers.alloc()
	} else {
		t = w.timers.at(r)
		w.unlink(t)
	}
	t.owner, t.at = o, (tick(at)+1<<tickShift-1)>>tickShift
	w.place(r, t)
	return r
}

func (w *wheel) stop(r timerRef) {
	if r != 0 {
		w.unlink(w.timers.at(r))
		w.timers.release(r)
	}
}

func (w *wheel) place(r timerRef, t *timer) {
	head := dueList
	if t.at > w.now {
		level := int(uint8(bits.Len64(uint64(t.at^w.now))-1) / slotBits % wheelLevels)
		slot := int(t.at >> (level * slotBits) % wheelSlots)
		w.occupied[level] |= 1 << slot
		head = slotHead(level, slot)
	}
	h := w.timers.at(head)
	t.prev, t.next = h.prev, head
	w.timers.at(h.prev).next = r
	h.prev = r
}

func (w *wheel) unlink(t *timer) {
	w.timers.at(t.prev).next = t.next
	w.timers.at(t.next).prev = t.prev
	if t.prev == t.next && t.prev < dueList {
		i := t.prev - 1
		w.occupied[i/wheelSlots] &^= 1 << (i % wheelSlots)
	}
}

// firstSlot returns the earliest occupied slot of a level and when it begins.
func (w *wheel) firstSlot(level int) (int, tick) {
	slot, shift := bits.TrailingZeros64(w.occupied[level]), level*slotBits
	return slot, (w.now>>shift&^(wheelSlots-1) | tick(slot)) << shift
}

// advance moves every slot that has begun to the due list. The lowest levels
// end up first: their timers are the ones that are surely due.
func (w *wheel) advance(now Time) {
	to := tick(now) >> tickShift
	if to == w.now {
		return
	}
	after := dueList
	for level := range wheelLevels {
		for w.occupied[level] != 0 {
			slot, begins := w.firstSlot(level)
			if begins > to {
				break
			}
			w.occupied[level] &^= 1 << slot
			after = w.splice(slotHead(level, slot), after)
		}
	}
	w.now = to
}

// splice moves a slot's timers behind after and returns the last of them.
func (w *wheel) splice(head, after timerRef) timerRef {
	h, a := w.timers.at(head), w.timers.at(after)
	first, last := h.next, h.prev
	h.prev, h.next = head, head
	w.timers.at(first).prev, w.timers.at(last).next = after, a.next
	w.timers.at(a.next).prev = last
	a.next = first
	return last
}

func (w *wheel) hasDue() bool { return w.timers.at(dueList).next != dueList }

// step takes one timer from the due list. If its time has come it is released
// and its owner returned; otherwise it moves to a finer level.
func (w *wheel) step() owner {
	w.steps++
	r := w.timers.at(dueList).next
	t := w.timers.at(r)
	w.unlink(t)
	if t.at > w.now {
		w.place(r, t)
		return 0
	}
	w.timers.release(r)
	return t.owner
}

// next returns when the wheel next has work, which may be before any timer is due.
func (w *wheel) next() Time {
	if w.hasDue() {
		return Time(w.now << tickShift)
	}
	for level := range wheelLevels {
		if w.occupied[level] != 0 {
			_, begins := w.firstSlot(level)
			return Time(min(begins<<tickShift, tick(Never)))
		}
	}
	return Never
}
