package routing

import (
	"net/netip"
	"slices"

	"github.com/xdptcp/xdptcp/seg"
)

// device is a network device that routes leave by.
type device struct {
	index   int32
	sources sources6

	// The rest is for the engine's interfaces and their VLANs.
	link seg.Link
	tags [2]seg.Tag
	own  map[seg.Addr]bool
	// ruled are addresses of its own that rules or routes single out as sources.
	ruled []seg.Addr
}

// snapshot is what the kernel said at one reading.
type snapshot struct {
	interfaces []Interface
	links      map[int]link
	addrs      []address
	rules      []ruleEntry
	objects    map[uint32]nexthopObject
	routes     []routeEntry
}

// listAddresses fills in each interface's Addrs.
func (s *snapshot) listAddresses() {
	for n := range s.interfaces {
		i, seen := &s.interfaces[n], map[netip.Addr]bool{}
		i.Addrs = nil
		for _, a := range s.addrs {
			if a.index == i.Index && !i.Gone && !seen[a.ip] {
				seen[a.ip] = true
				i.Addrs = append(i.Addrs, a.ip)
			}
		}
	}
}

// placeOf finds the engine's interface that a device's frames leave by, and the
// tags that they have there.
func (s *snapshot) placeOf(index int) (_ seg.Link, tags [2]seg.Tag, ok bool) {
	for depth := 0; ; depth++ {
		if i := slices.IndexFunc(s.interfaces, func(i Interface) bool { return i.Index == index && !i.Gone }); i >= 0 {
			return seg.Link(i), tags, true
		}
		l := s.links[index]
		if l.tag == 0 || depth == len(tags) {
			return 0, [2]seg.Tag{}, false
		}
		index, tags = l.parent, [2]seg.Tag{l.tag, tags[0]}
	}
}

func (s *snapshot) isOurs(index int) bool {
	_, _, ok := s.placeOf(index)
	return ok
}

// hasName reports whether some link of that name passes the test.
func (s *snapshot) hasName(name string, test func(link) bool) bool {
	l, ok := s.named(name)
	return ok && test(l)
}

func (s *snapshot) named(name string) (link, bool) {
	for _, l := range s.links {
		if slices.Contains(l.names, name) {
			return l, true
		}
	}
	return link{}, false
}

// device returns the device with that index, making it on first use.
func (b *builder) device(index int) *device {
	if d := b.devices[index]; d != nil {
		return d
	}
	l := b.links[index]
	d := &device{index: int32(index), sources: newSources6(l, b.addrs)}
	b.devices[index] = d
	return d
}

// addOurDevices lists each of the engine's interfaces, followed by its VLANs.
func (b *builder) addOurDevices(indexes []int) {
	r := b.out
	r.devices = make([][]*device, len(b.interfaces))
	for _, index := range indexes {
		link, tags, ok := b.placeOf(index)
		if !ok {
			continue
		}
		d := b.device(index)
		d.link, d.tags, d.own = link, tags, map[seg.Addr]bool{}
		r.ours[d.index] = d
		place := len(r.devices[link]) * bit(tags[0] != 0)
		r.devices[link] = slices.Insert(r.devices[link], place, d)
	}
	for _, a := range b.addrs {
		addr := seg.AddrFrom(a.ip)
		if d := r.ours[int32(a.index)]; d != nil {
			d.own[addr], r.assigned[addr] = true, true
		} else if !isLinkLocal(&addr) && !r.assigned[addr] {
			r.assigned[addr] = false
		}
	}
}

// addRuledSources gives each of our devices one address, if it has any, from
// each prefix that a rule or route asks of the source.
func (b *builder) addRuledSources() {
	type choice struct {
		*device
		from block
	}
	made := map[choice]bool{}
	for _, a := range b.addrs {
		d, addr := b.out.ours[int32(a.index)], seg.AddrFrom(a.ip)
		if d == nil || isLinkLocal(&addr) {
			continue
		}
		wanted := false
		for from := range b.sourceBlocks {
			if c := (choice{d, from}); from.contains(toUint128(&addr)) && !made[c] {
				made[c], wanted = true, true
			}
		}
		if wanted {
			d.ruled = append(d.ruled, addr)
		}
	}
}
