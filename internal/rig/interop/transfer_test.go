package interop

import (
	"fmt"
	"testing"
)

func engineRetransmitted(t *testing.T, p *path) {
	if p.engine.Stats().Retransmits == 0 {
		t.Error("the engine lost nothing, so this showed nothing")
	}
}

// Each transfer is long enough to lose a dozen segments or more.
func TestTransfersSurviveLoss(t *testing.T) {
	for loss, size := range map[float64]int64{0.001: 24 << 20, 0.02: 2 << 20, 0.1: 200 << 10} {
		if testing.Short() && loss != 0.02 {
			continue
		}
		t.Run(fmt.Sprint(loss), func(t *testing.T) {
			inEachRole(t, size, func(t *testing.T, p *path) { must(t, p.SetLoss(loss)) }, engineRetransmitted)
		})
	}
}

func TestTransfersSurviveLossWithoutExtensions(t *testing.T) {
	inEachRole(t, 1<<20, func(t *testing.T, p *path) {
		for _, extension := range []string{"sack", "timestamps", "window_scaling"} {
			must(t, p.Client.Sysctl("net.ipv4.tcp_"+extension, "0"))
		}
		must(t, p.SetLoss(0.02))
	}, engineRetransmitted)
}

func TestTransfersFindASmallerMTU(t *testing.T) {
	inEachRole(t, 1<<20, func(t *testing.T, p *path) { must(t, p.SetMTU(1300)) }, engineRetransmitted)
}

func TestTransfersCrossAnMTUBlackHole(t *testing.T) {
	if testing.Short() {
		t.Skip("finding a black hole takes several timeouts")
	}
	inEachRole(t, 256<<10, func(t *testing.T, p *path) {
		must(t, p.Client.Sysctl("net.ipv4.tcp_mtu_probing", "2")) // the kernel must get through too
		must(t, p.SetMTU(1300))
		must(t, p.SetBlackHole(true))
	}, engineRetransmitted)
}
