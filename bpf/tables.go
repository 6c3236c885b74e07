//go:build linux

package bpf

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// AddListener steers TCP to addr. There are no wildcards: add each address.
// Listeners form a set, so adding one twice is the same as adding it once.
func (p *Program) AddListener(addr netip.AddrPort) error {
	return p.whileOpen(func() error {
		if !isSpecific(addr.Addr()) || addr.Port() == 0 {
			return fmt.Errorf("steer listener %v: give a specific address and port", addr)
		}
		if err := insert(p.maps.Listeners, listenerKey(addr)); err != nil {
			return fmt.Errorf("steer listener %v: %w", addr, err)
		}
		port := addr.Port()
		if p.listeners[port] == nil {
			p.listeners[port] = map[netip.Addr]struct{}{}
		}
		p.listeners[port][canonical(addr.Addr())] = struct{}{}
		p.setFlag(port, steerPortFlagPORT_LISTENER, true)
		return nil
	})
}

// RemoveListener undoes AddListener. An unknown listener is not an error.
func (p *Program) RemoveListener(addr netip.AddrPort) error {
	return p.whileOpen(func() error {
		if err := remove(p.maps.Listeners, listenerKey(addr)); err != nil {
			return fmt.Errorf("stop steering listener %v: %w", addr, err)
		}
		port := addr.Port()
		delete(p.listeners[port], canonical(addr.Addr()))
		if len(p.listeners[port]) == 0 {
			delete(p.listeners, port)
			p.setFlag(port, steerPortFlagPORT_LISTENER, false)
		}
		return nil
	})
}

// AddPrefix adds to the set of prefixes that [Program.ListenOnPrefixes] covers.
func (p *Program) AddPrefix(prefix netip.Prefix) error {
	return p.whileOpen(func() error {
		if !prefix.IsValid() {
			return fmt.Errorf("steer prefix %v: give an address and a length", prefix)
		}
		if err := insert(p.maps.Prefixes, prefixKey(prefix)); err != nil {
			return fmt.Errorf("steer prefix %v: %w", prefix, err)
		}
		return nil
	})
}

// RemovePrefix undoes AddPrefix. An unknown prefix is not an error.
func (p *Program) RemovePrefix(prefix netip.Prefix) error {
	return p.whileOpen(func() error {
		if !prefix.IsValid() {
			return nil
		}
		if err := remove(p.maps.Prefixes, prefixKey(prefix)); err != nil {
			return fmt.Errorf("stop steering prefix %v: %w", prefix, err)
		}
		return nil
	})
}

// ListenOnPrefixes says for each IP version whether TCP to the port is steered at
// every address of the prefixes.
func (p *Program) ListenOnPrefixes(port uint16, ipv4, ipv6 bool) error {
	return p.whileOpen(func() error {
		p.setFlag(port, steerPortFlagPORT_PREFIXES4, ipv4)
		p.setFlag(port, steerPortFlagPORT_PREFIXES6, ipv6)
		return nil
	})
}

// SetDialPorts replaces the set of local ports that outgoing connections use.
// It calls isDialPort for every port; that function must not use p.
func (p *Program) SetDialPorts(isDialPort func(port uint16) bool) error {
	return p.whileOpen(func() error {
		for port := range p.ports {
			p.setFlag(uint16(port), steerPortFlagPORT_DIAL, isDialPort(uint16(port)))
		}
		return nil
	})
}

// AddRemote steers TCP from remote to any dial port of local. Remotes form a
// set, so adding one twice is the same as adding it once.
func (p *Program) AddRemote(local netip.Addr, remote netip.AddrPort) error {
	return p.whileOpen(func() error {
		if !isSpecific(local) || !isSpecific(remote.Addr()) || remote.Port() == 0 ||
			local.Unmap().Is4() != remote.Addr().Unmap().Is4() {
			return fmt.Errorf("steer remote %v to %v: give specific addresses of one family, and a port", remote, local)
		}
		if err := insert(p.maps.Remotes, remoteKey(local, remote)); err != nil {
			return fmt.Errorf("steer remote %v: %w", remote, err)
		}
		return nil
	})
}

// RemoveRemote undoes AddRemote. An unknown remote is not an error.
func (p *Program) RemoveRemote(local netip.Addr, remote netip.AddrPort) error {
	return p.whileOpen(func() error {
		if err := remove(p.maps.Remotes, remoteKey(local, remote)); err != nil {
			return fmt.Errorf("stop steering remote %v: %w", remote, err)
		}
		return nil
	})
}

// setFlag stores one byte, so the program sees the old flags or the new.
func (p *Program) setFlag(port uint16, flag steerPortFlag, on bool) {
	if on {
		p.ports[port] |= byte(flag)
	} else {
		p.ports[port] &^= byte(flag)
	}
}

func insert[K steerListenerKey | steerRemoteKey | steerPrefixKey](m *ebpf.Map, key *K) error {
	err := m.Update(key, uint8(1), ebpf.UpdateNoExist)
	switch {
	case errors.Is(err, ebpf.ErrKeyExist):
		return nil
	case errors.Is(err, unix.E2BIG):
		return tableFullError(m.MaxEntries())
	}
	return err
}

func remove[K steerListenerKey | steerRemoteKey | steerPrefixKey](m *ebpf.Map, key *K) error {
	if err := m.Delete(key); !errors.Is(err, ebpf.ErrKeyNotExist) {
		return err
	}
	return nil
}

// tableFullError wraps E2BIG without its misleading text.
type tableFullError uint32

func (e tableFullError) Error() string {
	return fmt.Sprintf("the table is full at %d entries: close some that are in use", uint32(e))
}

func (tableFullError) Unwrap() error { return unix.E2BIG }

func canonical(ip netip.Addr) netip.Addr { return netip.AddrFrom16(ip.As16()).Unmap() }

func isSpecific(ip netip.Addr) bool { return !canonical(ip).IsUnspecified() }

func listenerKey(addr netip.AddrPort) *steerListenerKey {
	key := &steerListenerKey{Port: uint64(addr.Port())}
	key.Local.Word = words(addr.Addr())
	return key
}

func prefixKey(prefix netip.Prefix) *steerPrefixKey {
	const familyBits = 32 // see struct prefix_key
	key := &steerPrefixKey{LengthAndFamily: uint64(familyBits + 128 - prefix.Addr().BitLen() + prefix.Bits())}
	if prefix.Addr().Is4() {
		key.LengthAndFamily |= 1 << familyBits
	}
	key.Local.Word = words(prefix.Masked().Addr())
	return key
}

func remoteKey(local netip.Addr, remote netip.AddrPort) *steerRemoteKey {
	key := &steerRemoteKey{Port: uint64(remote.Port())}
	key.Local.Word, key.Remote.Word = words(local), words(remote.Addr())
	return key
}

// words returns ip as the program reads it: IPv4-mapped, in wire order.
func words(ip netip.Addr) (w [2]uint64) {
	b := ip.As16()
	for i := range w {
		w[i] = binary.NativeEndian.Uint64(b[8*i:])
	}
	return w
}
