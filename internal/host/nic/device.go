package nic

import (
	"fmt"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Device is a network device at one moment.
type Device struct {
	Name     string
	AltNames []string
	Index    int
	Kind     string // such as "bond" or "vlan", and "device" for hardware
	Ethernet bool
	MTU      int

	// The most that one packet may have for the device to cut it into segments.
	MaxLargeBytes, MaxLargeSegments int

	// Carrier is what the driver says now. Running follows within a second, and
	// also waits for such things as authentication.
	Carrier, Running bool

	Master  int  // the device that has this one as a member
	Parent  int  // the device that a VLAN or the like is stacked on
	Standby bool // a member through which its bond does not send

	Program        uint32 // the ID of the XDP program attached
	ProgramGeneric bool

	rxQueues, txQueues int // as allocated
}

const xdpAttachedGeneric = 2 // XDP_ATTACHED_SKB in linux/if_link.h

var (
	withParent  = []string{"vlan", "macvlan", "macvtap", "ipvlan", "ipvtap", "macsec"}
	withMembers = []string{"bond", "team", "bridge", "openvswitch"}
)

func deviceOf(l netlink.Link) Device {
	a := l.Attrs()
	d := Device{
		Name: a.Name, AltNames: a.AltNames, Index: a.Index, Kind: l.Type(), Ethernet: a.EncapType == "ether", MTU: a.MTU,
		Carrier: a.RawFlags&unix.IFF_LOWER_UP != 0, Running: a.RawFlags&unix.IFF_RUNNING != 0,
		Master: a.MasterIndex, rxQueues: a.NumRxQueues, txQueues: a.NumTxQueues,
		MaxLargeBytes: int(a.GSOMaxSize), MaxLargeSegments: int(a.GSOMaxSegs),
	}
	if slices.Contains(withParent, d.Kind) && a.NetNsID < 0 {
		d.Parent = a.ParentIndex
	}
	if a.GSOIPv4MaxSize > 0 { // since Linux 6.3
		d.MaxLargeBytes = min(d.MaxLargeBytes, int(a.GSOIPv4MaxSize))
	}
	// In 802.3ad a member is active while LACP lets it collect and distribute.
	if member, ok := a.Slave.(*netlink.BondSlave); ok {
		d.Standby = member.State != netlink.BondStateActive || member.MiiStatus != netlink.BondLinkUp
	}
	if a.Xdp != nil && a.Xdp.Attached {
		d.Program, d.ProgramGeneric = a.Xdp.ProgId, a.Xdp.AttachMode == xdpAttachedGeneric
	}
	return d
}

// Up reports whether the device can carry frames.
func (d *Device) Up() bool { return d.Carrier && d.Running }

// List is the devices of a namespace.
type List []Device

// Find returns the Ethernet device with that name, or an error that lists those there are.
func (l List) Find(name string) (Device, error) {
	const listed = 16
	var candidates []string
	for _, d := range l {
		if d.Ethernet {
			candidates = append(candidates, fmt.Sprintf("%q", d.Name))
		}
	}
	if len(candidates) > listed {
		candidates = append(candidates[:listed], "or another from `ip link`")
	}
	cure := "choose one of " + strings.Join(candidates, ", ")
	if len(candidates) == 0 {
		cure = "this network namespace has no Ethernet interface, so run in one that has"
	}
	switch i := slices.IndexFunc(l, func(d Device) bool { return d.Name == name || slices.Contains(d.AltNames, name) }); {
	case i < 0:
		return Device{}, fmt.Errorf("interface %q: %w; %s", name, unix.ENODEV, cure)
	case !l[i].Ethernet:
		return Device{}, fmt.Errorf("interface %q is not Ethernet; %s", name, cure)
	default:
		return l[i], nil
	}
}

// At returns the device with that index, if there is one.
func (l List) At(index int) (Device, bool) {
	if i := slices.IndexFunc(l, func(d Device) bool { return d.Index == index }); i >= 0 {
		return l[i], true
	}
	return Device{}, false
}

// Members returns the devices whose master is d.
func (l List) Members(d *Device) List {
	return slices.DeleteFunc(slices.Clone(l), func(m Device) bool { return m.Master != d.Index })
}

// Stacked reports whether d gets its frames from other devices, which may be in
// another namespace.
func (l List) Stacked(d *Device) bool {
	return slices.Contains(withParent, d.Kind) || slices.Contains(withMembers, d.Kind) || len(l.Members(d)) > 0
}

// Lowest returns the devices at the bottom of d's stack, which for a plain device
// is that device itself.
func (l List) Lowest(d *Device) (lowest List) {
	below := l.Members(d)
	if parent, ok := l.At(d.Parent); ok {
		below = append(below, parent)
	}
	if len(below) == 0 {
		return List{*d}
	}
	for i := range below {
		lowest = append(lowest, l.Lowest(&below[i])...)
	}
	return lowest
}

// Delegates reports whether a native XDP program on d runs on its members.
func Delegates(d *Device, driver string) bool { return d.Kind == "bond" || driver == "hv_netvsc" }

// Carriers returns the devices on which a native XDP program of d sees frames.
// Those through which the kernel would not send now are marked Standby.
func (l List) Carriers(d *Device, driver string) List {
	if !Delegates(d, driver) {
		return List{*d}
	}
	carriers := l.Members(d)
	for i := range carriers {
		carriers[i].Standby = carriers[i].Standby || !carriers[i].Up()
	}
	if d.Kind == "bond" {
		return carriers
	}
	// Hyper-V's synthetic device receives beside its virtual function, and sends
	// while that is away (netvsc_xmit in drivers/net/hyperv/netvsc_drv.c).
	synthetic := *d
	synthetic.Standby = slices.ContainsFunc(carriers, func(vf Device) bool { return !vf.Standby })
	return append(carriers, synthetic)
}
