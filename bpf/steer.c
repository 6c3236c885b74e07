//go:build ignore

// Steers the engine's TCP segments, and ICMP errors about them, to the AF_XDP
// socket of the receiving queue. The kernel gets everything else. Frames are
// only classified here; the engine validates them. The last two programs steer
// the same frames to a packet socket, while the interface has no XDP program.

#include "kernel.h"

#define MAX_VLAN_TAGS 2
#define MAX_EXTENSION_HEADERS 8

#define ETHER_TYPE_OFFSET 12
#define ETHER_IPV4 0x0800
#define ETHER_IPV6 0x86dd
#define ETHER_CTAG 0x8100
#define ETHER_STAG 0x88a8

#define PROTO_HOP_BY_HOP 0
#define PROTO_ICMP 1
#define PROTO_TCP 6
#define PROTO_ROUTING 43
#define PROTO_FRAGMENT 44
#define PROTO_ICMPV6 58
#define PROTO_DEST_OPTIONS 60

#define IPV4_MORE_FRAGMENTS 0x2000
#define IPV4_FRAGMENT_OFFSET 0x1fff
#define IPV6_MORE_FRAGMENTS 0x0001
#define IPV6_FRAGMENT_OFFSET 0xfff8

#define ICMP_HEADER_LEN 8
#define ICMP_UNREACHABLE 3
#define ICMP_SOURCE_QUENCH 4
#define ICMP_TIME_EXCEEDED 11
#define ICMP_PARAMETER_PROBLEM 12
#define ICMPV6_FIRST_INFORMATIONAL 128

enum verdict {
	STEERED_TCP,
	STEERED_ICMP,
	PASSED_OTHER,
	PASSED_FRAGMENT,
	PASSED_MALFORMED,
	PASSED_HEADER_LIMIT,
	DROPPED_FRAGMENT,
	DROPPED_NO_SOCKET,
	VERDICTS, // how many there are; as a result, "no verdict yet"
};

enum port_flag {
	PORT_LISTENER = 1, // on at least one address
	PORT_DIAL = 2,
	PORT_PREFIXES4 = 4, // listens on every IPv4 prefix
	PORT_PREFIXES6 = 8,
};

// An IPv6 or IPv4-mapped address.
struct addr {
	u64 word[2];
};

#define IPV4_MAPPED 0xffff0000 // bytes 8 to 11 of ::ffff:0:0/96

// Ports in keys are in host order. Every key is written in 64-bit words: without
// CAP_PERFMON, Linux 6.1 refuses narrower writes to a stack slot already in use.
struct listener_key {
	struct addr local;
	u64 port;
};

struct remote_key {
	struct addr local, remote;
	u64 port;
};

// The trie reads a 32-bit length and takes all that follows for the key. The rest
// of that word is 1 for IPv4, so that no IPv6 prefix covers the mapped addresses.
struct prefix_key {
	u64 length_and_family;
	struct addr local;
};

#define WHOLE_PREFIX_KEY (32 + 128)

// One value, because the kernel would pad each element of an array to 8 bytes.
struct port_table {
	u8 flags[1 << 16];
};

struct {
	NUMBER(type, BPF_MAP_TYPE_ARRAY);
	NUMBER(map_flags, BPF_F_MMAPABLE);
	NUMBER(max_entries, 1);
	NUMBER(key_size, sizeof(u32));
	NUMBER(value_size, sizeof(struct port_table));
} ports SECTION(".maps");

struct {
	NUMBER(type, BPF_MAP_TYPE_HASH);
	NUMBER(map_flags, BPF_F_NO_PREALLOC);
	NUMBER(max_entries, 1 << 17);
	TYPE(key, struct listener_key);
	TYPE(value, u8);
} listeners SECTION(".maps");

struct {
	NUMBER(type, BPF_MAP_TYPE_HASH);
	NUMBER(map_flags, BPF_F_NO_PREALLOC);
	NUMBER(max_entries, 1 << 16);
	TYPE(key, struct remote_key);
	TYPE(value, u8);
} remotes SECTION(".maps");

struct {
	NUMBER(type, BPF_MAP_TYPE_LPM_TRIE);
	NUMBER(map_flags, BPF_F_NO_PREALLOC);
	NUMBER(max_entries, 1 << 16);
	TYPE(key, struct prefix_key);
	TYPE(value, u8);
} prefixes SECTION(".maps");

// A bond hands its program to its members, and a socket takes frames only from
// its own device. Each member then has a row of sockets. The loader sets this,
// and the verifier removes the branch that is not taken.
volatile const bool by_member = false;

// From a member's index to the start of its row.
struct {
	NUMBER(type, BPF_MAP_TYPE_HASH);
	NUMBER(max_entries, 1); // set by the loader
	TYPE(key, u64);
	TYPE(value, u32);
} members SECTION(".maps");

struct {
	NUMBER(type, BPF_MAP_TYPE_XSKMAP);
	NUMBER(max_entries, 1); // the loader makes room for every queue of every member
	TYPE(key, u32);
	TYPE(value, u32);
} sockets SECTION(".maps");

struct {
	NUMBER(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	NUMBER(max_entries, VERDICTS);
	TYPE(key, enum verdict);
	TYPE(value, u64);
} counters SECTION(".maps");

// Puts the flags into the object's type information, and so into Go.
const enum port_flag *const port_flag_type = 0;

struct ipv4_header {
	u8 version_ihl, tos;
	u16 total_len, id, fragment;
	u8 ttl, protocol;
	u16 checksum;
	u32 src, dst;
};

struct ipv6_header {
	u8 version_class, class_flow[3];
	u16 payload_len;
	u8 next, hop_limit;
	struct addr src, dst;
};

// The start of an IPv6 extension header.
struct extension {
	u8 next, len;
	union {
		u16 fragment;
		struct {
			u8 routing_type, segments_left;
		};
	};
};

struct tcp_ports {
	u16 src, dst;
};

// What the IP headers say.
struct datagram {
	struct addr src, dst;
	u8 protocol;
	bool first_fragment;
};

struct parse_state {
	u64 off;
	struct datagram outer, quote;
};

// Without CAP_PERFMON the verifier also follows mispredicted branches. State on
// the stack then takes it past its limit, but it does not track what is in a map.
struct {
	NUMBER(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	NUMBER(max_entries, 1);
	NUMBER(key_size, sizeof(u32));
	NUMBER(value_size, sizeof(struct parse_state));
} scratch SECTION(".maps");

enum reading {
	IN_PLACE,
	COPY_FROM_XDP,
	COPY_FROM_SKB,
};

struct cursor {
	void *ctx;
	struct parse_state *state;
	enum reading reading; // a constant in each program
};

// Never written, but the verifier cannot know that. Added to the offset, it makes
// all chains of extension headers look alike, so that what follows is verified
// once and not for each of them.
static volatile u64 opaque_zero;

// More than any headers that are parsed can take, and little enough for the verifier.
#define MAX_OFFSET 0xff00

// Copies the bytes at the cursor to *dst, if the frame has that many.
#define peek(c, dst)                                                                 \
	({                                                                           \
		struct xdp_md *ctx = (c)->ctx;                                       \
		u64 off = (c)->state->off;                                           \
		bool ok;                                                             \
		if ((c)->reading == IN_PLACE) {                                      \
			/* Bound a copy, and leave the offset unknown. */            \
			asm volatile("%0 &= 0xffff; if %0 <= %1 goto +1; %0 = %1"    \
				     : "+r"(off) : "i"(MAX_OFFSET));                 \
			void *at = (void *)(u64)ctx->data + off;                     \
			/* Check and read through the same register. */              \
			asm volatile("" : "+r"(at));                                 \
			ok = at + sizeof(*(dst)) <= (void *)(u64)ctx->data_end;      \
			if (ok)                                                      \
				*(dst) = *(typeof(dst))at;                           \
		} else if ((c)->reading == COPY_FROM_XDP) {                          \
			ok = !bpf_xdp_load_bytes(ctx, off, dst, sizeof(*(dst)));     \
		} else {                                                             \
			ok = !bpf_skb_load_bytes(ctx, off, dst, sizeof(*(dst)));     \
		}                                                                    \
		ok;                                                                  \
	})

INLINE bool same_addr(const struct addr *a, const struct addr *b)
{
	return a->word[0] == b->word[0] && a->word[1] == b->word[1];
}

INLINE bool is_ipv4(const struct addr *a)
{
	return !a->word[0] && (u32)a->word[1] == IPV4_MAPPED;
}

INLINE enum verdict parse_ipv4(struct cursor *c, struct datagram *d)
{
	struct ipv4_header h;
	if (!peek(c, &h))
		return PASSED_MALFORMED;
	u64 len = (h.version_ihl & 0xf) * 4;
	if (h.version_ihl >> 4 != 4 || len < sizeof(h))
		return PASSED_MALFORMED;
	if (h.fragment & swap16(IPV4_FRAGMENT_OFFSET))
		return PASSED_FRAGMENT;
	d->src = (struct addr){{0, IPV4_MAPPED | (u64)h.src << 32}};
	d->dst = (struct addr){{0, IPV4_MAPPED | (u64)h.dst << 32}};
	d->protocol = h.protocol;
	d->first_fragment = h.fragment & swap16(IPV4_MORE_FRAGMENTS);
	c->state->off += len;
	return VERDICTS;
}

// AH and ESP are not skipped: only the kernel can verify them.
INLINE bool is_extension(u8 protocol)
{
	return protocol == PROTO_HOP_BY_HOP || protocol == PROTO_ROUTING ||
	       protocol == PROTO_FRAGMENT || protocol == PROTO_DEST_OPTIONS;
}

INLINE enum verdict skip_extensions(struct cursor *c, struct datagram *d)
{
#pragma unroll
	for (int i = 0; i < MAX_EXTENSION_HEADERS; i++) {
		if (!is_extension(d->protocol))
			return VERDICTS;
		struct extension h;
		if (!peek(c, &h))
			return PASSED_MALFORMED;
		if (d->protocol == PROTO_FRAGMENT) {
			if (h.fragment & swap16(IPV6_FRAGMENT_OFFSET))
				return PASSED_FRAGMENT;
			// An atomic fragment is a whole packet (RFC 6946 §4).
			if (h.fragment & swap16(IPV6_MORE_FRAGMENTS))
				d->first_fragment = true;
			h.len = 0; // reserved here; the length is fixed
		}
		// This host is only a hop on the way (RFC 8200 §4.4).
		if (d->protocol == PROTO_ROUTING && h.segments_left)
			return PASSED_OTHER;
		d->protocol = h.next;
		c->state->off += 8 + (u64)h.len * 8 + (c->reading == IN_PLACE ? opaque_zero : 0);
	}
	return is_extension(d->protocol) ? PASSED_HEADER_LIMIT : VERDICTS;
}

INLINE enum verdict parse_ipv6(struct cursor *c, struct datagram *d)
{
	struct ipv6_header h;
	if (!peek(c, &h) || h.version_class >> 4 != 6)
		return PASSED_MALFORMED;
	// A mapped address on the wire must not match the keys of IPv4.
	if (is_ipv4(&h.dst))
		return PASSED_MALFORMED;
	d->src = h.src;
	d->dst = h.dst;
	d->protocol = h.next;
	d->first_fragment = false;
	c->state->off += sizeof(h);
	return skip_extensions(c, d);
}

// Leaves the cursor at the transport header, unless it returns a verdict.
INLINE enum verdict parse_ip(struct cursor *c, bool ipv6, struct datagram *d)
{
	return ipv6 ? parse_ipv6(c, d) : parse_ipv4(c, d);
}

// Reports whether the connection is the engine's. Other ports cost no hashing.
INLINE bool is_ours(const struct addr *local, u16 local_port, const struct addr *remote, u16 remote_port)
{
	u64 zero = 0;
	struct port_table *table = bpf_map_lookup_elem(&ports, &zero);
	if (!table)
		return false;
	// Older verifiers lose the bounds in a byte swap, so the mask must survive.
	u64 port = swap16(local_port);
	asm volatile("" : "+r"(port));
	u8 flags = table->flags[port & 0xffff];
	if (flags & PORT_LISTENER) {
		struct listener_key key = {*local, port};
		if (bpf_map_lookup_elem(&listeners, &key))
			return true;
	}
	bool ipv4 = is_ipv4(local);
	if (flags & (ipv4 ? PORT_PREFIXES4 : PORT_PREFIXES6)) {
		struct prefix_key key = {WHOLE_PREFIX_KEY | (u64)ipv4 << 32, *local};
		if (bpf_map_lookup_elem(&prefixes, &key))
			return true;
	}
	if (flags & PORT_DIAL) {
		struct remote_key key = {*local, *remote, swap16(remote_port)};
		if (bpf_map_lookup_elem(&remotes, &key))
			return true;
	}
	return false;
}

INLINE enum verdict classify_tcp(struct cursor *c, const struct datagram *d)
{
	struct tcp_ports tcp;
	if (!peek(c, &tcp))
		return PASSED_MALFORMED;
	if (is_ours(&d->dst, tcp.dst, &d->src, tcp.src))
		// Reassembled, it would make the kernel reset the connection.
		return d->first_fragment ? DROPPED_FRAGMENT : STEERED_TCP;
	return d->first_fragment ? PASSED_FRAGMENT : PASSED_OTHER;
}

// Redirects are left out: routes are the kernel's business.
INLINE bool is_icmp_error(bool ipv6, u8 type)
{
	if (ipv6)
		return type < ICMPV6_FIRST_INFORMATIONAL; // RFC 4443 §2.1
	return type == ICMP_UNREACHABLE || type == ICMP_SOURCE_QUENCH ||
	       type == ICMP_TIME_EXCEEDED || type == ICMP_PARAMETER_PROBLEM;
}

INLINE enum verdict classify_icmp(struct cursor *c, bool ipv6, const struct datagram *d)
{
	u8 type;
	if (!peek(c, &type))
		return PASSED_MALFORMED;
	if (!is_icmp_error(ipv6, type))
		return PASSED_OTHER;
	c->state->off += ICMP_HEADER_LEN;

	struct datagram *quote = &c->state->quote;
	struct tcp_ports tcp;
	if (parse_ip(c, ipv6, quote) != VERDICTS || quote->protocol != PROTO_TCP)
		return PASSED_OTHER;
	if (!same_addr(&quote->src, &d->dst) || !peek(c, &tcp))
		return PASSED_OTHER;
	return is_ours(&quote->src, tcp.src, &quote->dst, tcp.dst) ? STEERED_ICMP : PASSED_OTHER;
}

INLINE bool is_vlan_tag(u16 type)
{
	return type == swap16(ETHER_CTAG) || type == swap16(ETHER_STAG);
}

INLINE enum verdict classify(struct cursor *c)
{
	u16 type;
	c->state->off = ETHER_TYPE_OFFSET;
	if (!peek(c, &type))
		return PASSED_MALFORMED;
#pragma unroll
	for (int i = 0; i < MAX_VLAN_TAGS && is_vlan_tag(type); i++) {
		c->state->off += 4;
		if (!peek(c, &type))
			return PASSED_MALFORMED;
	}
	c->state->off += sizeof(type);

	bool ipv6 = type == swap16(ETHER_IPV6);
	if (!ipv6 && type != swap16(ETHER_IPV4))
		return is_vlan_tag(type) ? PASSED_HEADER_LIMIT : PASSED_OTHER;
	struct datagram *d = &c->state->outer;
	enum verdict v = parse_ip(c, ipv6, d);
	if (v != VERDICTS)
		return v;

	if (d->protocol == PROTO_TCP)
		return classify_tcp(c, d);
	if (d->first_fragment)
		return PASSED_FRAGMENT;
	if (d->protocol == (ipv6 ? PROTO_ICMPV6 : PROTO_ICMP))
		return classify_icmp(c, ipv6, d);
	return PASSED_OTHER;
}

// Drops a frame that has no socket: passed on, it would make the kernel reset
// the connection.
INLINE int redirect(struct xdp_md *ctx)
{
	u32 socket = ctx->rx_queue_index;
	if (by_member) {
		u64 member = ctx->ingress_ifindex;
		u32 *row = bpf_map_lookup_elem(&members, &member);
		if (!row)
			return XDP_DROP;
		socket += *row;
	}
	return bpf_redirect_map(&sockets, socket, XDP_DROP);
}

INLINE bool is_steered(enum verdict v)
{
	return v == STEERED_TCP || v == STEERED_ICMP;
}

INLINE void count(enum verdict v)
{
	u64 index = v;
	u64 *count = bpf_map_lookup_elem(&counters, &index);
	if (count)
		++*count;
}

INLINE int steer(struct xdp_md *ctx, enum verdict v)
{
	int action = v == DROPPED_FRAGMENT ? XDP_DROP : XDP_PASS;
	if (is_steered(v)) {
		action = redirect(ctx);
		if (action != XDP_REDIRECT)
			v = DROPPED_NO_SOCKET;
	}
	count(v);
	return action;
}

INLINE enum verdict classify_copy(void *ctx, enum reading reading)
{
	u64 zero = 0;
	struct cursor c = {ctx, bpf_map_lookup_elem(&scratch, &zero), reading};
	return c.state ? classify(&c) : PASSED_OTHER;
}

// Reads the frame in place. The verifier allows a variable offset from a packet
// pointer only with CAP_PERFMON.
SECTION("xdp") int xdptcp(struct xdp_md *ctx)
{
	struct parse_state state;
	struct cursor c = {ctx, &state, IN_PLACE};
	return steer(ctx, classify(&c));
}

// Has the kernel copy each header out, which takes Linux 5.18 but no CAP_PERFMON.
SECTION("xdp") int xdptcp_copying(struct xdp_md *ctx)
{
	return steer(ctx, classify_copy(ctx, COPY_FROM_XDP));
}

// Chooses what a packet socket receives. The result is a length.
SECTION("socket") u32 xdptcp_filter(void *skb)
{
	return is_steered(classify_copy(skb, COPY_FROM_SKB)) ? -1 : 0;
}

// Set while no XDP program has counted the frames that it passed.
volatile bool xdp_detached = false;

// Runs after packet sockets have had their turn, and keeps the same frames from the kernel.
SECTION("tcx/ingress") int xdptcp_tc(void *skb)
{
	enum verdict v = classify_copy(skb, COPY_FROM_SKB);
	bool ours = is_steered(v) || v == DROPPED_FRAGMENT;
	if (ours || xdp_detached)
		count(v);
	return ours ? TCX_DROP : TCX_NEXT;
}
