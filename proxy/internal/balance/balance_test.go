package balance

import (
	"crypto/sha256"
	"fmt"
	"math"
	"net/netip"
	"testing"
)

func members(weights ...int) (m []Member) {
	for i, w := range weights {
		m = append(m, Member{netip.AddrPortFrom(netip.AddrFrom4([4]byte{192, 0, 2, byte(i)}), 80), w})
	}
	return m
}

func client(i int) netip.Addr { return netip.AddrFrom4([4]byte{198, 18, byte(i >> 8), byte(i)}) }

func TestRoundRobinInterleavesByWeight(t *testing.T) {
	for want, weights := range map[string][]int{"[]": nil, "[0 1 2]": {20, 20, 20}, "[0 1 0 2 1 0]": {60, 40, 20}} {
		if got := fmt.Sprint(RoundRobin(members(weights...))); got != want {
			t.Errorf("weights %v: got %s, want %s", weights, got, want)
		}
	}
}

func TestMaglevSharesByWeight(t *testing.T) {
	table, counts := Maglev(members(1, 2, 5)), [3]float64{}
	for i := range 1 << 16 {
		counts[table.For(client(i))]++
	}
	for i, weight := range []float64{1, 2, 5} {
		if share := counts[i] / (1 << 16); math.Abs(share-weight/8) > 0.01 {
			t.Errorf("weight %v of 8 has a share of %.3f", weight, share)
		}
	}
}

func TestMaglevMovesFewClientsOfOtherBackends(t *testing.T) {
	all := members(1, 1, 1, 1, 1, 1, 1, 1, 1, 1)
	before, after, moved := Maglev(all), Maglev(all[:9]), 0
	for i := range maglevSize {
		if before.at(i) != 9 && before.at(i) != after.at(i) {
			moved++
		}
	}
	if moved > maglevSize/100 {
		t.Errorf("%d of %d entries moved needlessly", moved, maglevSize)
	}
}

// Nodes of different releases and architectures must agree.
func TestMaglevChoicesNeverChange(t *testing.T) {
	table, got := Maglev(members(1, 1, 2, 3)), ""
	for i := range 20 {
		got += fmt.Sprint(table.For(client(i)))
		got += fmt.Sprint(table.For(netip.AddrFrom16([16]byte{0x20, 1, 0xd, 0xb8, 7: byte(i), 15: 1})))
	}
	if want := "2221312113133322103322203132032333321310"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestMaglevTablesOfEveryWidthNeverChange(t *testing.T) {
	sum := sha256.New()
	for _, n := range []int{1, 2, 3, 5, 9, 17, 100, 256, 300, 5000} {
		var all []Member
		for i := range n {
			all = append(all, Member{netip.AddrPortFrom(client(i), 80), 1 + i%3})
		}
		table := Maglev(all)
		for i := range 1 << 14 {
			fmt.Fprintln(sum, table.For(client(i)))
		}
	}
	if got, want := fmt.Sprintf("%.8x", sum.Sum(nil)), "cbd927067139d7a0"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestMaglevTableIsAsNarrowAsItCanBe(t *testing.T) {
	if size := len(Maglev(members(1, 1, 1, 1)).packed); size > 17<<10 {
		t.Errorf("four members take %d bytes", size)
	}
}
