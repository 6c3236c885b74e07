package doctor

import (
	"net/netip"
	"regexp"
	"slices"
	"strings"

	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/internal/host/namespace"
	"github.com/xdptcp/xdptcp/internal/host/nic"
	"github.com/xdptcp/xdptcp/internal/host/routing"
	"github.com/xdptcp/xdptcp/ring"
)

// adapter is one network device. What could not be learnt is zero.
type adapter struct {
	*machine
	nic.Device
	nic.Abilities
	driver         nic.Driver
	virtio         *nic.Virtio
	queues         nic.Queues
	sending        int // of the queues
	rxRing, txRing int
	rss            bool
}

// facts are all that the checks of one interface go by.
type facts struct {
	*adapter
	addrs   []netip.Addr
	service []netip.Prefix

	stacked        bool
	members        []*adapter // those that get its native program, if it hands that on
	lowest, above  []*adapter
	master, parent *adapter

	programName string
	running     *running
}

func (f *facts) maxFrame() int          { return f.MTU + 14 + 2*4 } // Ethernet and two VLAN tags
func (f *facts) needsMultiBuffer() bool { return ring.NeedsMultiBuffer(f.maxFrame()) }

var plainWord = regexp.MustCompile(`^[\w./:@-]+$`)

// word quotes text for a shell.
func word(text string) string {
	if plainWord.MatchString(text) {
		return text
	}
	return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'"
}

// survey is one look at a namespace's devices.
type survey struct {
	*machine
	inventory *nic.Inventory
	list      nic.List
}

func gather(cfg engine.Config) (*machine, error) {
	ns, err := namespace.Current()
	if err != nil {
		return nil, err
	}
	defer ns.Close()
	s := survey{machine: &machine{cfg: cfg}}
	if s.inventory, err = nic.Open(ns); err != nil {
		return nil, err
	}
	defer s.inventory.Close()
	if s.list, err = s.inventory.List(); err != nil {
		return nil, err
	}
	var indexes []int
	for _, name := range append([]string{cfg.Interface}, cfg.MoreInterfaces...) {
		d, err := s.list.Find(name)
		if err != nil {
			return nil, err
		}
		if !slices.Contains(indexes, d.Index) {
			indexes, s.interfaces = append(indexes, d.Index), append(s.interfaces, s.facts(d))
		}
	}
	routes, err := routing.Follow(ns, routing.Config{Interfaces: indexes})
	if err != nil {
		return nil, err
	}
	defer routes.Close()
	table := routes.Table()
	for i, f := range s.interfaces {
		f.addrs, f.service = table.Interfaces[i].Addrs, table.Service
	}
	cpus, _ := s.interfaces[0].lowest[0].driver.DefaultCPUs()
	s.cpus = len(cpus)
	s.readProcess()
	return s.machine, s.readPorts(ns)
}

func (s *survey) facts(d nic.Device) *facts {
	f := &facts{adapter: s.adapter(d), stacked: s.list.Stacked(&d), lowest: s.adapters(s.list.Lowest(&d))}
	if nic.Delegates(&d, f.driver.Name) {
		f.members = s.adapters(s.list.Carriers(&d, f.driver.Name))
	}
	for _, other := range s.list {
		switch {
		case other.Index == d.Master:
			f.master = s.adapter(other)
			f.above = append(f.above, f.master)
		case other.Index == d.Parent:
			f.parent = s.adapter(other)
		case other.Parent == d.Index: // there may be thousands, and the driver does not matter
			f.above = append(f.above, &adapter{machine: s.machine, Device: other})
		}
	}
	f.findEngine()
	return f
}

func (s *survey) adapter(d nic.Device) *adapter {
	v := s.inventory
	rss, _ := v.RSS(&d)
	a := &adapter{
		machine: s.machine, Device: d, Abilities: v.Abilities(&d), driver: v.Driver(&d),
		queues: v.Queues(&d), sending: v.SendingQueues(&d), rss: rss != nil,
	}
	a.virtio = v.Virtio(&d, &a.driver)
	a.rxRing, a.txRing = v.Rings(&d)
	return a
}

func (s *survey) adapters(list nic.List) (all []*adapter) {
	for _, d := range list {
		all = append(all, s.adapter(d))
	}
	return all
}
