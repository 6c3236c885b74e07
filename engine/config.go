package engine

import (
	"crypto/rand"
	"fmt"
	"log/slog"
	"math"
	"slices"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/xdptcp/xdptcp/bpf"
	"github.com/xdptcp/xdptcp/engine/internal/link"
	"github.com/xdptcp/xdptcp/tcb"
)

// Config holds the settings of an [Engine]. Only Interface is required.
type Config struct {
	// Interface names the network interface, in the network namespace of the
	// thread that calls Open. It may be a bond or a VLAN. A wildcard listener
	// opens on it, at its addresses and at the host's service addresses: those on
	// lo or a dummy device, and in local routes.
	Interface string

	// MoreInterfaces are served by the same workers, for connections routed
	// through them and for listeners on explicit addresses. An open connection's
	// frames may come and go through any of the interfaces.
	MoreInterfaces []string

	// ListenOnAll has wildcard listeners open on MoreInterfaces too.
	ListenOnAll bool

	// CPUs get one pinned worker each, up to the number of receive queues. The
	// default is the process's affinity, narrowed to the device's NUMA node.
	CPUs []int

	XDPMode  XDPMode
	ZeroCopy ZeroCopyMode

	// BusyPoll keeps the workers from sleeping, and has them run the driver's
	// poll function themselves where the kernel allows.
	BusyPoll bool

	// StrictChecksums also drops the unfinished checksums that kernel peers
	// send on virtual links such as veth.
	StrictChecksums bool

	// Limits apply to each worker, which has that much for each interface and
	// shares the sum among them.
	Limits Limits

	// QuietTime keeps the engine silent for its first 30 seconds (RFC 9293 §3.4.3).
	QuietTime bool

	// SourceRoutes allows IPv4 source routes.
	SourceRoutes bool

	// DisableInspection leaves out the local socket through which root and the
	// process's own user can run xdptcp conns and xdptcp capture.
	DisableInspection bool

	// Takeover lets one process take another's place without losing a connection.
	Takeover TakeoverConfig

	// Logger receives all that the engine logs. Nil discards it, except that a
	// handler's panic then goes to [slog.Default].
	Logger *slog.Logger

	// Metrics, if set, has the engine's metrics registered until Close.
	Metrics prometheus.Registerer
}

// XDPMode says where the steering program runs.
type XDPMode = bpf.Mode

// The modes.
const (
	XDPAuto    = bpf.Auto // native, or else generic with a warning; on a veth, tc stands in while bulk arrives
	XDPNative  = bpf.Native
	XDPGeneric = bpf.Generic
)

// ZeroCopyMode says whether the device reads and writes the engine's frames itself.
type ZeroCopyMode uint8

// The modes.
const (
	ZeroCopyAuto ZeroCopyMode = iota // where the driver can; the log says why not
	ZeroCopyOn                       // or else Open fails
	ZeroCopyOff                      // for a driver whose zero-copy path is faulty
)

// String returns "auto", "on" or "off".
func (m ZeroCopyMode) String() string {
	if m > ZeroCopyOff {
		return fmt.Sprintf("ZeroCopyMode(%d)", uint8(m))
	}
	return [...]string{"auto", "on", "off"}[m]
}

// Types that the engine shares with package tcb, where they are described.
type (
	// Congestion is a congestion control algorithm.
	Congestion = tcb.Congestion
	// Admission is a listener's answer to a peer.
	Admission = tcb.Admission
)

// The answers of [Handler.Admit].
const (
	Accept = tcb.Accept
	Ignore = tcb.Ignore // stay silent, so that the peer tries again
	Refuse = tcb.Refuse // send a reset
)

// The values of Options.Congestion.
const (
	CUBIC = tcb.CUBIC
	Reno  = tcb.Reno
	BBR   = tcb.BBR
)

// openLayer opens the interfaces that the configuration names.
func (c *Config) openLayer(owner link.Owner) (link.Layer, error) {
	for i, cpu := range c.CPUs {
		if cpu < 0 {
			return nil, fmt.Errorf("cannot run a worker on CPU %d: choose one that is online, counting from 0", cpu)
		}
		if slices.Contains(c.CPUs[:i], cpu) {
			return nil, fmt.Errorf("CPU %d is given twice: each worker needs its own", cpu)
		}
	}
	if open := link.Provided(c.Interface); open != nil {
		return open(c.CPUs, owner)
	}
	return c.openXDP(owner)
}

// stackConfig gives a worker's one stack the limits of all its interfaces together.
func (c *Config) stackConfig(interfaces int) tcb.Config {
	cfg := tcb.Config{Limits: c.Limits, QuietTime: c.QuietTime, SourceRoutes: c.SourceRoutes}
	_, _ = rand.Read(cfg.Secret[:])                       // never fails; shared, so that any worker can check a SYN cookie
	cfg.Limits = tcb.New(0, nil, nil, cfg).Stats().Limits // with the defaults filled in
	l := &cfg.Limits
	for _, limit := range []*int{&l.Connections, &l.HalfOpen, &l.TimeWait, &l.Orphans, &l.Memory, &l.OutOfOrder} {
		*limit = min(*limit, math.MaxInt/interfaces) * interfaces
	}
	return cfg
}
