package interop

import (
	"flag"
	"fmt"
	"io"
	"net"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/engine"
)

var (
	runFor     = flag.Duration("goodput.run", 10*time.Second, "length of each run")
	bottleneck = flag.Uint64("goodput.mbit", 200, "rate of the bottleneck")
	queueDelay = flag.Duration("goodput.queue", 10*time.Millisecond, "length of its queue")
)

var zeros = make([]byte, 64<<10)

// sources starts an endless stream on the engine and on the kernel beside it.
func (p *path) sources(b *testing.B) (ours, linux netip.AddrPort) {
	fill := func(c engine.Conn) {
		for n := len(zeros); n == len(zeros); {
			n, _ = c.Send(zeros)
		}
	}
	s, err := p.engine.Serve("tcp", ":0", func(*engine.Worker) *engine.Handler {
		return &engine.Handler{OnOpen: fill, OnWritable: fill}
	})
	must(b, err)
	port := kernelServe(b, p.Server, engine.CUBIC, pour)
	return netip.AddrPortFrom(p.Server.IPv4, s.Addr().Port()), netip.AddrPortFrom(p.Server.IPv4, port)
}

func pour(c net.Conn) {
	for err := error(nil); err == nil; {
		_, err = c.Write(zeros)
	}
}

func mbitPerSecond(n int64) float64 { return float64(n) * 8e-6 / runFor.Seconds() }

func drink(c net.Conn) float64 {
	_ = c.SetDeadline(time.Now().Add(*runFor))
	n, _ := io.Copy(io.Discard, c)
	_ = c.(*net.TCPConn).SetLinger(0)
	c.Close()
	return mbitPerSecond(n)
}

// download returns the goodput at a kernel client.
func (p *path) download(b *testing.B, from netip.AddrPort) float64 {
	c, err := kernelDial(p.Client, from)
	if err != nil {
		b.Error(err)
		return 0
	}
	return drink(c)
}

// sinks returns functions that measure a kernel client's stream at the engine
// and at the kernel beside it.
func (p *path) sinks(b *testing.B) (ours, linux func() float64) {
	rates := make(chan float64, 1)
	var received int64
	s, err := p.engine.Serve("tcp", ":0", func(*engine.Worker) *engine.Handler {
		return &engine.Handler{
			OnOpen:  func(c engine.Conn) { received = 0; _ = c.SetTimer(*runFor) },
			OnData:  func(_ engine.Conn, data []byte) int { received += int64(len(data)); return len(data) },
			OnTimer: func(c engine.Conn) { rates <- mbitPerSecond(received); _ = c.Abort() },
		}
	})
	must(b, err)
	uploadTo := func(port uint16) func() float64 {
		return func() float64 {
			c, err := kernelDial(p.Client, netip.AddrPortFrom(p.Server.IPv4, port))
			must(b, err)
			go pour(c)
			defer c.Close()
			defer func() { _ = c.(*net.TCPConn).SetLinger(0) }()
			return <-rates
		}
	}
	return uploadTo(s.Addr().Port()), uploadTo(kernelServe(b, p.Server, engine.CUBIC, func(c net.Conn) { rates <- drink(c) }))
}

func median(v []float64) float64 {
	v = slices.Sorted(slices.Values(v))
	return (v[len(v)/2] + v[(len(v)-1)/2]) / 2
}

func reportRounds(b *testing.B, unit string, figure func(ours, linux float64) float64, round func() (ours, linux float64)) {
	var ours, linux, figures []float64
	for b.Loop() {
		o, l := round()
		ours, linux, figures = append(ours, o), append(linux, l), append(figures, figure(o, l))
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(median(ours), "engine-Mbit/s")
	b.ReportMetric(median(linux), "linux-Mbit/s")
	b.ReportMetric(median(figures), unit)
	b.ReportMetric(slices.Min(figures), "lowest")
	b.ReportMetric(slices.Max(figures), "highest")
}

func bottleneckPath(b *testing.B, loss float64) *path {
	p := newPath(b)
	must(b, p.SetBottleneck(*bottleneck*1e6, *queueDelay))
	must(b, p.SetLoss(loss))
	return p
}

// BenchmarkGoodput alternates the engine and Linux CUBIC at one end of the same
// path. Linux is at the other.
func BenchmarkGoodput(b *testing.B) {
	ratio := func(ours, linux float64) float64 { return ours / linux }
	for _, loss := range []float64{0.001, 0.02} {
		b.Run(fmt.Sprintf("send/loss=%g", loss), func(b *testing.B) {
			p := bottleneckPath(b, loss)
			ours, linux := p.sources(b)
			reportRounds(b, "ratio", ratio, func() (float64, float64) { return p.download(b, ours), p.download(b, linux) })
		})
		b.Run(fmt.Sprintf("receive/loss=%g", loss), func(b *testing.B) {
			ours, linux := bottleneckPath(b, loss).sinks(b)
			reportRounds(b, "ratio", ratio, func() (float64, float64) { return ours(), linux() })
		})
	}
}

// BenchmarkShare has the engine and Linux CUBIC send through one bottleneck at once.
func BenchmarkShare(b *testing.B) {
	p := bottleneckPath(b, 0)
	ours, linux := p.sources(b)
	reportRounds(b, "share", func(ours, linux float64) float64 { return ours / (ours + linux) }, func() (float64, float64) {
		theirs := make(chan float64)
		go func() { theirs <- p.download(b, linux) }()
		return p.download(b, ours), <-theirs
	})
}
