// The few parts of the kernel's stable BPF ABI that steer.c uses. Including no
// system header makes the object depend on the compiler's version alone.

#pragma once

typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned int u32;
typedef unsigned long long u64;
typedef _Bool bool;
#define true 1
#define false 0

#define SECTION(name) __attribute__((section(name), used))
#define INLINE static inline __attribute__((always_inline))

// Converts between network and host order; only little-endian hosts are built.
#define swap16(x) __builtin_bswap16(x)

// A map is declared by encoding its attributes in the types of its members.
#define NUMBER(name, n) int (*name)[n]
#define TYPE(name, t) t *name

#define BPF_MAP_TYPE_HASH 1
#define BPF_MAP_TYPE_ARRAY 2
#define BPF_MAP_TYPE_PERCPU_ARRAY 6
#define BPF_MAP_TYPE_LPM_TRIE 11
#define BPF_MAP_TYPE_XSKMAP 17

#define BPF_F_NO_PREALLOC (1 << 0)
#define BPF_F_MMAPABLE (1 << 10)

#define XDP_DROP 1
#define XDP_PASS 2
#define XDP_REDIRECT 4

#define TCX_NEXT (-1)
#define TCX_DROP 2

struct xdp_md {
	u32 data;
	u32 data_end;
	u32 data_meta;
	u32 ingress_ifindex;
	u32 rx_queue_index;
};

static void *(*const bpf_map_lookup_elem)(void *map, const void *key) = (void *)1;
static long (*const bpf_skb_load_bytes)(void *skb, u32 off, void *buf, u32 len) = (void *)26;
static long (*const bpf_redirect_map)(void *map, u64 key, u64 fallback) = (void *)51;
static long (*const bpf_xdp_load_bytes)(struct xdp_md *ctx, u32 off, void *buf, u32 len) = (void *)189;
