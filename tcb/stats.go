package tcb

import (
	"iter"
	"math/bits"
	"time"
)

// drop is why a segment, or its data, was discarded.
type drop uint8

const (
	dropNoConnection drop = iota
	dropConnectionLimit
	dropNotAdmitted
	dropAddress
	dropSourceRoute
	dropQuietTime
	dropSequence
	dropDuplicate
	dropPAWS
	dropReset
	dropSyn
	dropNoACK
	dropACK
	dropAfterFIN
	dropWindowClosed
	dropMemory
	dropReassembly
	dropICMP
	numDrops
)

var dropNames = [numDrops]string{
	dropNoConnection:    "no_connection",
	dropConnectionLimit: "connection_limit",
	dropNotAdmitted:     "not_admitted",
	dropAddress:         "invalid_address",
	dropSourceRoute:     "source_route",
	dropQuietTime:       "quiet_time",
	dropSequence:        "out_of_window",
	dropDuplicate:       "duplicate",
	dropPAWS:            "old_timestamp",
	dropReset:           "inexact_reset",
	dropSyn:             "unexpected_syn",
	dropNoACK:           "no_ack_flag",
	dropACK:             "unacceptable_ack",
	dropAfterFIN:        "after_fin",
	dropWindowClosed:    "window_closed",
	dropMemory:          "memory_limit",
	dropReassembly:      "reassembly_limit",
	dropICMP:            "icmp_ignored",
}

// cause is why a segment was retransmitted.
type cause uint8

const (
	causeFast cause = iota
	causeTimeout
	causeTailProbe
	causeHandshake
	causePathMTU
	causeWindowProbe
	numCauses
)

var causeNames = [numCauses]string{"fast", "timeout", "tail_probe", "handshake", "path_mtu", "window_probe"}

// The RTT histogram's bounds double from 8.192 µs to about 4.3 s.
const (
	rttFirstShift = 13
	rttBuckets    = 20
)

// Stats are the counters of a [Stack] since its start, and its present use of
// memory.
type Stats struct {
	SegmentsIn, SegmentsOut uint64
	BytesIn, BytesOut       uint64 // of the streams, each octet once
	OutOfOrder              uint64 // segments that arrived beyond a hole

	Accepted, Connected uint64 // passive and active opens that completed
	HandshakesFailed    uint64 // passive opens that did not
	TimedOut            uint64 // connections given up

	// Connections that lost data although the application did not abort.
	Undelivered   uint64 // failed before the peer had acknowledged all that Send took
	UnreadDropped uint64 // failed, and the application did not read what had arrived

	ResetsSent, ResetsReceived   uint64
	CookiesSent, CookiesAccepted uint64
	ChallengeACKs                uint64
	WindowProbes, KeepAlives     uint64
	ICMPErrors                   uint64
	PathMTUReductions            uint64

	FastRecoveries, RetransmitTimeouts, ECNReductions uint64
	Undone                                            uint64 // responses to loss that proved spurious

	// What happened at a limit, besides the drops.
	OpensRefused          uint64 // active opens
	OpensRefusedForMemory uint64 // those of them that met Limits.Memory and not Limits.Connections
	OutOfOrderPruned      uint64 // ranges beyond a hole that made way for other data
	TimeWaitSkipped       uint64
	OrphansReset          uint64
	Evicted               uint64 // stalled connections, while memory was short
	RepliesSkipped        uint64 // because Output was not keeping up

	RTTSum time.Duration // of the samples in RTTs

	// Used is to be read against Limits. Its per-connection fields are zero.
	Used, Limits Limits

	states      [numStates]int
	drops       [numDrops]uint64
	retransmits [numCauses]uint64
	rtts        [rttBuckets + 1]uint64
}

// Stats returns a copy of the counters.
func (s *Stack) Stats() Stats {
	st := s.stats
	st.Limits = s.cfg.Limits
	st.Used = Limits{
		Connections: s.conns.used(), HalfOpen: s.halfOpen, TimeWait: st.states[TimeWait], Orphans: s.orphans,
		Memory: s.pool.used, OutOfOrder: s.outOfOrder,
	}
	return st
}

func (s *Stack) drop(why drop) { s.stats.drops[why]++ }

func (st *Stats) observeRTT(d time.Duration) {
	st.RTTSum += d
	st.rtts[min(bits.Len64(uint64(d)>>rttFirstShift), rttBuckets)]++
}

// InState returns how many connections or listeners are in a state.
func (st *Stats) InState(state State) int {
	if state >= numStates {
		return 0
	}
	return st.states[state]
}

// Drops yields the number of discarded segments for each reason.
func (st *Stats) Drops() iter.Seq2[string, uint64] { return named(dropNames[:], st.drops[:]) }

// Retransmits yields the number of retransmitted segments for each cause.
func (st *Stats) Retransmits() iter.Seq2[string, uint64] {
	return named(causeNames[:], st.retransmits[:])
}

// RTTs yields rising bounds, each with the number of round-trip samples below
// it and not below the one before. The last bound is the longest Duration.
func (st *Stats) RTTs() iter.Seq2[time.Duration, uint64] {
	return func(yield func(time.Duration, uint64) bool) {
		for i, n := range st.rtts[:rttBuckets] {
			if !yield(1<<(rttFirstShift+i), n) {
				return
			}
		}
		yield(time.Duration(Never), st.rtts[rttBuckets])
	}
}

func named(names []string, counts []uint64) iter.Seq2[string, uint64] {
	return func(yield func(string, uint64) bool) {
		for i, name := range names {
			if !yield(name, counts[i]) {
				return
			}
		}
	}
}
