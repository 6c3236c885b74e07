package engine

import "testing"

func TestRepeatedWakesAreOneLetter(t *testing.T) {
	w := &Worker{mail: mailbox{wakes: map[Conn]uint64{}}}
	first, second := Conn{w, 1}, Conn{w, 2}
	wakeBoth := func() {
		for range 1000 {
			_, _ = first.Wake(), second.Wake()
		}
	}
	for range 2 { // a wake that has been taken stands for no later one
		wakeBoth()
		_ = w.Do(func() {})
		wakeBoth()
		letters, _, _ := w.mail.take(nil)
		want := []Conn{first, second, {}, first, second}
		if len(letters) != len(want) {
			t.Fatalf("%d letters, want each wake once before the function and once after it", len(letters))
		}
		for i, l := range letters {
			if l.wake != want[i] {
				t.Errorf("letter %d wakes %v, want %v", i, l.wake.handle, want[i].handle)
			}
		}
	}
	var spare []letter
	if n := testing.AllocsPerRun(10, func() { wakeBoth(); spare, _, _ = w.mail.take(spare[:0]) }); n > 0 {
		t.Errorf("waking allocates %v times", n)
	}
}
