package metrics

import "github.com/xdptcp/xdptcp/tcb"

// counter is one that each worker has for each interface.
type counter[T Link | tcb.Stats] struct {
	name, help string
	value      func(*T) uint64
}

var linkCounters = []counter[Link]{
	{"frames_received_total", "Frames taken from the RX rings.", func(l *Link) uint64 { return l.RxPackets }},
	{"frames_sent_total", "Frames given to the device. A large send is one.", func(l *Link) uint64 { return l.TxPackets }},
	{"frame_received_bytes_total", "Bytes of the frames received.", func(l *Link) uint64 { return l.RxBytes }},
	{"frame_sent_bytes_total", "Bytes of the frames sent.", func(l *Link) uint64 { return l.TxBytes }},
	{"tx_ring_full_total", "Times that output had to wait for a free frame.", func(l *Link) uint64 { return l.TxFull }},
	{"tx_kicks_total", "System calls made to transmit.", func(l *Link) uint64 { return l.Kicks }},
	{"tx_kicks_deferred_total", "Those that left frames queued: the device was busy or down, or memory short.", func(l *Link) uint64 { return l.KicksDeferred }},
	{"large_sends_total", "Runs of segments sent as one packet.", func(l *Link) uint64 { return l.LargeSends }},
	{"large_sends_refused_total", "Packets that the kernel refused, and that went by the TX ring instead.", func(l *Link) uint64 { return l.LargeRefused }},
	{"large_receives_total", "Packets longer than the MTU that arrived while the XDP program was bypassed.", func(l *Link) uint64 { return l.LargeReceives }},
	{"rx_fill_empty_total", "Times that the kernel found no frame to receive into.", func(l *Link) uint64 { return l.FillEmpty }},
	{"rx_wakeups_total", "System calls made to wake or busy-poll the driver.", func(l *Link) uint64 { return l.Wakeups }},
	{"unfinished_checksums_total", "Segments accepted with only the pseudo-header sum.", func(l *Link) uint64 { return l.Unfinished }},
	{"hand_overs_total", "Frames passed to the worker that owns their connection.", func(l *Link) uint64 { return l.HandOvers }},
	{"connections_accepted_total", "Passive opens that completed.", func(l *Link) uint64 { return l.Accepted }},
	{"connections_dialed_total", "Active opens that completed.", func(l *Link) uint64 { return l.Dialed }},
}

var tcpCounters = []counter[tcb.Stats]{
	{"stream_received_bytes_total", "Stream data received, each byte once.", func(s *tcb.Stats) uint64 { return s.BytesIn }},
	{"stream_sent_bytes_total", "Stream data sent, each byte once.", func(s *tcb.Stats) uint64 { return s.BytesOut }},
	{"segments_received_total", "Segments and ICMP errors given to TCP.", func(s *tcb.Stats) uint64 { return s.SegmentsIn }},
	{"segments_sent_total", "Segments sent, counting each of a large send.", func(s *tcb.Stats) uint64 { return s.SegmentsOut }},
	{"out_of_order_segments_total", "Segments that arrived beyond a hole.", func(s *tcb.Stats) uint64 { return s.OutOfOrder }},
	{"handshakes_failed_total", "Passive opens that were reset or timed out.", func(s *tcb.Stats) uint64 { return s.HandshakesFailed }},
	{"resets_sent_total", "Resets sent.", func(s *tcb.Stats) uint64 { return s.ResetsSent }},
	{"resets_received_total", "Valid resets received.", func(s *tcb.Stats) uint64 { return s.ResetsReceived }},
	{"syn_cookies_sent_total", "SYNs answered without keeping state.", func(s *tcb.Stats) uint64 { return s.CookiesSent }},
	{"syn_cookies_accepted_total", "Connections opened from a cookie.", func(s *tcb.Stats) uint64 { return s.CookiesAccepted }},
	{"challenge_acks_total", "Answers to unacceptable segments (RFC 5961).", func(s *tcb.Stats) uint64 { return s.ChallengeACKs }},
	{"window_probes_total", "Probes of a zero window.", func(s *tcb.Stats) uint64 { return s.WindowProbes }},
	{"keep_alives_total", "Keep-alive probes sent.", func(s *tcb.Stats) uint64 { return s.KeepAlives }},
	{"icmp_errors_total", "Valid ICMP errors received.", func(s *tcb.Stats) uint64 { return s.ICMPErrors }},
	{"path_mtu_reductions_total", "Times that a connection lowered its path MTU.", func(s *tcb.Stats) uint64 { return s.PathMTUReductions }},
	{"congestion_undone_total", "Responses to loss that proved spurious.", func(s *tcb.Stats) uint64 { return s.Undone }},
}

// describeAll names the metrics of one interface.
func describeAll(on int, describe func(name, help string, labels ...string)) {
	for _, m := range linkCounters {
		describe(m.name, m.help, "worker")
	}
	for _, m := range tcpCounters {
		describe(m.name, m.help, "worker")
	}
	describe("info", "The mode in force. Always 1.", "driver", "xdp_mode", "zero_copy", "tx_checksum", "busy_poll")
	describe("link_up", "Whether the interface is up and has a carrier.")
	describe("xdp_bypassed", "Whether a tc program steers in place of the XDP program, while bulk arrives on a veth.")
	describe("deaf", "Whether frames that XDP steers keep failing to reach a socket.")
	describe("tx_stalled", "Whether a TX ring has frames and has made no progress for seconds.")
	describe("tx_stalls_total", "Times that a TX ring has stalled.")
	describe("xdp_frames_total", "Frames seen by the steering program.", "verdict")
	describe("next_hop_requests_refused_total", "Next hops that the kernel was not asked to resolve, because too many were.")
	describe("drops_total", "Frames discarded. Those of the XDP program have no worker.", "worker", "layer", "reason")
	describe("connections", "Connections and listeners in each state.", "worker", "state")
	describe("connections_closed_total", "Connections that have ended, and dials that failed.", "worker", "reason")
	describe("connections_lost_data_total", "Connections that lost data although the program did not abort them.", "worker", "data")
	describe("retransmits_total", "Segments sent again.", "worker", "cause")
	describe("congestion_events_total", "Reductions of a congestion window.", "worker", "cause")
	describe("limit_hits_total", "Work refused or cut short at a limit, besides dropped frames.", "worker", "limit")
	describe("pool_used_entries", "Entries in each table.", "worker", "pool")
	describe("pool_limit_entries", "The limit of each table.", "worker", "pool")
	describe("pool_used_bytes", "Buffer memory in use. Out-of-order data is a part of all memory.", "worker", "pool")
	describe("pool_limit_bytes", "The limit of buffer memory.", "worker", "pool")
	describe("rtt_seconds", "Round-trip time samples.", "worker")
	describe("batch_frames", "Frames taken from a queue at once.", "worker")
	if on == 0 { // what belongs to no interface is given under the first
		describe("ready", "Whether the engine can serve its peers. If not, its log says why.")
		describe("worker_up", "Whether the worker answered this scrape. If not, its values are the last it gave.", "worker")
		describe("worker_busy_seconds_total", "Time spent in turns that had work.", "worker", "cpu")
		describe("handler_panics_total", "Panics in the program's functions.", "worker")
	}
}
