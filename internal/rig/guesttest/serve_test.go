package guesttest

import (
	"fmt"
	"testing"
)

func TestPlainVirtioServesInCopyMode(t *testing.T) {
	p := pair(t, virtioPlain)
	server := serve(t, p.Server)
	server.wantMetric(1, "info", "driver=virtio_net", "xdp_mode=native", "zero_copy=false")
	verifyEcho(t, p, 256<<10)
	server.wantMetric(0, "drops_total", "layer=parser")
	server.stop()
}

func TestIgbHasZeroCopyOnTheNewKernel(t *testing.T) {
	long(t)
	server := serve(t, pair(t, igb).Server)
	server.wantMetric(1, "info", "driver=igb", "xdp_mode=native", fmt.Sprint("zero_copy=", !oldKernel(t)))
	server.stop()
}
