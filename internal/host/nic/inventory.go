// Package nic describes network devices: what kind each is, what it is stacked
// on, and what its driver offers. It changes none of them.
package nic

import (
	"errors"
	"fmt"
	"os"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/internal/host/namespace"
)

// Inventory asks about the devices of one network namespace. Its methods are safe
// for concurrent use.
type Inventory struct {
	namespace *namespace.Handle
	netlink   *netlink.Handle
	ethtool   *os.File
}

// Open makes an inventory of ns, which stays the caller's.
func Open(ns *namespace.Handle) (*Inventory, error) {
	v := &Inventory{namespace: ns}
	err := ns.Do(func() (err error) {
		if v.netlink, err = netlink.NewHandle(unix.NETLINK_ROUTE); err != nil {
			return fmt.Errorf("open a netlink socket; allow AF_NETLINK: %w", err)
		}
		fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			v.netlink.Close()
			return os.NewSyscallError("socket", err)
		}
		v.ethtool = os.NewFile(uintptr(fd), "ethtool")
		return nil
	})
	if err != nil {
		return nil, err
	}
	return v, nil
}

// Close releases the inventory's sockets.
func (v *Inventory) Close() {
	v.netlink.Close()
	_ = v.ethtool.Close()
}

// List returns all devices as they are now.
func (v *Inventory) List() (List, error) {
	const attempts = 8
	links, err := v.netlink.LinkList()
	for n := 1; n < attempts && errors.Is(err, netlink.ErrDumpInterrupted); n++ {
		links, err = v.netlink.LinkList()
	}
	if err != nil {
		return nil, fmt.Errorf("list interfaces: %w", err)
	}
	list := make(List, len(links))
	for i, l := range links {
		list[i] = deviceOf(l)
	}
	return list, nil
}

// Device returns one device as it is now. If there is none, the error wraps ENODEV.
func (v *Inventory) Device(index int) (Device, error) {
	l, err := v.netlink.LinkByIndex(index)
	if _, gone := errors.AsType[netlink.LinkNotFoundError](err); gone {
		err = unix.ENODEV
	}
	if err != nil {
		return Device{}, fmt.Errorf("interface %d: %w", index, err)
	}
	return deviceOf(l), nil
}

// Exists reports whether the calling thread's namespace has a device with that
// name or alternative name.
func Exists(name string) bool {
	_, err := netlink.LinkByName(name)
	return err == nil
}

// Watch calls changed after any device has, until stop is called.
func (v *Inventory) Watch(changed func()) (stop func(), err error) {
	var fd int
	err = v.namespace.Do(func() (err error) {
		fd, err = unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_ROUTE)
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("open a netlink socket: %w", err)
	}
	file, ended := os.NewFile(uintptr(fd), "links"), make(chan struct{})
	if err := unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: unix.RTMGRP_LINK}); err != nil {
		file.Close()
		return nil, fmt.Errorf("subscribe to changes of interfaces: %w", err)
	}
	go func() {
		defer close(ended)
		// What a message says does not matter, and a lost one counts as one.
		for header := make([]byte, unix.SizeofNlMsghdr); ; changed() {
			if _, err := file.Read(header); errors.Is(err, os.ErrClosed) {
				return
			}
		}
	}()
	return func() { file.Close(); <-ended }, nil
}
