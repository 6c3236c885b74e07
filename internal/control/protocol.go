// Package control lets commands such as status, conns and capture look into a
// running engine, whichever program it is part of. The program may answer
// questions of its own there, each of which is a [Topic].
//
// An engine listens on an abstract unix socket for each interface. Such a socket
// belongs to the network namespace and goes with the process. Since anyone may
// take any name, the name ends in a random part, clients find it in the
// kernel's list, and both sides check who the other is.
//
// The client sends one request and reads replies until the last, all in gob,
// which lets either side gain fields. It ends a capture by closing its side.
package control

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/xdptcp/xdptcp/seg"
	"github.com/xdptcp/xdptcp/tcb"
)

const nameRoot = "@xdptcp/"

func namePrefix(ifindex int) string { return fmt.Sprintf("%s%d/", nameRoot, ifindex) }

type command string

const (
	commandConns    command = "conns"
	commandCapture  command = "capture"
	commandStatus   command = "status"
	commandOverview command = "overview"
	commandTopic    command = "topic"
)

// unknownCommand begins a refusal by which clients tell an earlier version.
const unknownCommand = "the engine does not know %q"

// ErrEarlierVersion is the answer of an engine from before there was such a request.
var ErrEarlierVersion = errors.New("the engine is of an earlier version, which does not know this request: restart it with this xdptcp")

func (r *reply) refuses(c command) bool {
	return strings.HasPrefix(r.Error, fmt.Sprintf(unknownCommand, c))
}

type request struct {
	Command    command
	Filter     Filter
	SnapLength int
	Topic      string
	Body       []byte
}

type reply struct {
	Conns    []Conn
	Frames   []Frame
	Missed   uint64 // frames since the previous reply
	Status   *Status
	Overview *Overview
	Body     []byte

	Last  bool
	Error string
}

// Filter selects by either end of a connection. Each list that is not empty
// must have a match.
type Filter struct {
	Hosts  []netip.Prefix
	Ports  []uint16
	States []tcb.State // not for frames
}

func (f *Filter) matchEnds(a, b netip.AddrPort) bool {
	hasHost := func(p netip.Prefix) bool { return p.Contains(a.Addr()) || p.Contains(b.Addr()) }
	hasPort := func(p uint16) bool { return p == a.Port() || p == b.Port() }
	return (len(f.Hosts) == 0 || slices.ContainsFunc(f.Hosts, hasHost)) &&
		(len(f.Ports) == 0 || slices.ContainsFunc(f.Ports, hasPort))
}

func (f *Filter) matchStatus(s *tcb.Status) bool {
	return (len(f.States) == 0 || slices.Contains(f.States, s.State)) && f.matchEnds(s.Local, s.Remote)
}

func (f *Filter) matchFlow(flow *seg.Flow) bool {
	return f.matchEnds(netip.AddrPortFrom(flow.Src.IP(), flow.SrcPort), netip.AddrPortFrom(flow.Dst.IP(), flow.DstPort))
}

// Conn is a connection, an unfinished handshake, a TIME-WAIT entry or a
// listener. Its JSON form is the output of conns --json. Sizes are in bytes.
type Conn struct {
	State  string `json:"state"`
	Local  string `json:"local"`
	Remote string `json:"remote,omitempty"`
	Worker int    `json:"worker"` // -1 for a listener, which is on all

	Unread         int `json:"unread"`
	Unacknowledged int `json:"unacknowledged"`
	Unsent         int `json:"unsent"`

	SendWindow         int `json:"send_window"`
	ReceiveWindow      int `json:"receive_window"`
	CongestionWindow   int `json:"congestion_window"`
	SlowStartThreshold int `json:"slow_start_threshold"`
	MSS                int `json:"mss"`
	PathMTU            int `json:"path_mtu"`

	RTT          time.Duration `json:"rtt_ns"`
	RTTVariation time.Duration `json:"rtt_variation_ns"`
	MinRTT       time.Duration `json:"min_rtt_ns"`
	RTO          time.Duration `json:"rto_ns"`

	Retransmissions int    `json:"retransmissions"`
	SoftError       string `json:"soft_error,omitempty"`

	WindowScaling bool `json:"window_scaling"`
	SACK          bool `json:"sack"`
	Timestamps    bool `json:"timestamps"`
	ECN           bool `json:"ecn"`

	Congestion string `json:"congestion,omitempty"`
	PacingRate int64  `json:"pacing_rate"` // bytes a second, as is Bandwidth
	Bandwidth  int64  `json:"bandwidth"`
}

func connOf(s *tcb.Status, worker int) Conn {
	c := Conn{
		State: s.State.String(), Local: s.Local.String(), Remote: s.Remote.String(), Worker: worker,
		Unread: s.Unread, Unacknowledged: s.Unacknowledged, Unsent: s.Unsent,
		SendWindow: s.SendWindow, ReceiveWindow: s.ReceiveWindow,
		CongestionWindow: s.CongestionWindow, SlowStartThreshold: s.SlowStartThreshold, MSS: s.MSS, PathMTU: s.PathMTU,
		RTT: s.RTT, RTTVariation: s.RTTVariation, MinRTT: s.MinRTT, RTO: s.RTO, Retransmissions: s.Retransmissions,
		WindowScaling: s.WindowScaling, SACK: s.SACK, Timestamps: s.Timestamps, ECN: s.ECN,
		PacingRate: s.PacingRate, Bandwidth: s.Bandwidth,
	}
	if s.CongestionWindow > 0 {
		c.Congestion = s.Congestion.String()
	}
	if s.SoftError != nil {
		c.SoftError = s.SoftError.Error()
	}
	if s.State == tcb.Listen {
		c.Remote, c.Worker = "", -1
	}
	if !s.Local.Addr().IsValid() {
		c.Local = ListenerName(s.Local)
	}
	return c
}

// ListenerName writes a listener for both families, which has no address, as *:80.
func ListenerName(local netip.AddrPort) string {
	if !local.Addr().IsValid() {
		return fmt.Sprintf("*:%d", local.Port())
	}
	return local.String()
}

// Frame is a captured Ethernet frame.
type Frame struct {
	UnixNano int64
	Outgoing bool
	Length   int // of which Data may be only the start
	Data     []byte
}
