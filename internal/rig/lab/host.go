package lab

import "fmt"

// Host makes a host of an interface that is already in the namespace, such as
// a bond or a VLAN. It gives it the addresses with that number in that subnet
// and sets it up, but does not wait for it, as the other end may still be down.
func (n *Namespace) Host(name string, subnet, number byte) (*Host, error) {
	link, err := n.Netlink.LinkByName(name)
	if err == nil {
		h := newHost(n, name, subnet, number)
		h.MAC = link.Attrs().HardwareAddr
		if err = h.configure(); err == nil {
			return h, nil
		}
	}
	return nil, fmt.Errorf("configure %s: %w", name, err)
}
