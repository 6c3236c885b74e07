package engine

import (
	"fmt"
	"net/netip"
	"strconv"
	"syscall"

	"github.com/xdptcp/xdptcp/seg"
)

func needsZone(ip netip.Addr) bool { return ip.Is6() && !ip.Is4In6() && ip.IsLinkLocalUnicast() }

// withZone names the interface of a link-local address, as package net does.
func (e *Engine) withZone(a netip.AddrPort, on seg.Link) netip.AddrPort {
	if !needsZone(a.Addr()) {
		return a
	}
	return netip.AddrPortFrom(a.Addr().WithZone(e.layer.Interfaces()[on].Name), a.Port())
}

// checkZone refuses a link-local address on another interface than the first, where
// the same address is another host's.
func (e *Engine) checkZone(ip netip.Addr, errno syscall.Errno) error {
	if !needsZone(ip) || ip.Zone() == "" {
		return nil
	}
	first := e.layer.Interfaces()[0]
	if ip.Zone() == first.Name || ip.Zone() == strconv.Itoa(first.Index) {
		return nil
	}
	return fmt.Errorf("the engine has link-local addresses on %s only: use that zone, or open an engine on %s: %w", first.Name, ip.Zone(), errno)
}
