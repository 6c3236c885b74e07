package main

import (
	"errors"
	"net/netip"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/xdptcp/xdptcp/internal/control"
)

// inspectFlags are shared by the commands that look into a running engine.
type inspectFlags struct {
	iface  string
	filter control.Filter
}

func (f *inspectFlags) register(cmd *cobra.Command) {
	cmd.Flags().SortFlags = false
	addEngineFlag(cmd, &f.iface)
	cmd.Flags().Var(appending(&f.filter.Hosts, "IP", parseHost), "host", "only with this address or prefix at either end (repeatable)")
	cmd.Flags().Var(appending(&f.filter.Ports, "PORT", parsePortNumber), "port", "only with this port at either end (repeatable)")
}

func (f *inspectFlags) dial() (*control.Client, error) {
	if err := findEngine(&f.iface); err != nil {
		return nil, err
	}
	return control.Dial(f.iface)
}

// addEngineFlag is the --iface of the commands that speak to a running engine.
func addEngineFlag(cmd *cobra.Command, iface *string) {
	addInterfaceFlag(cmd, iface)
	cmd.Flag("iface").Usage = "any interface `IF` of the engine (default: the first of the only engine)"
}

// findEngine fills in an --iface that was left out.
func findEngine(iface *string) (err error) {
	if *iface == "" {
		*iface, err = control.Find()
	}
	return err
}

func parseHost(text string) (netip.Prefix, error) {
	if ip, err := netip.ParseAddr(text); err == nil {
		return ip.Unmap().Prefix(ip.Unmap().BitLen())
	}
	prefix, err := netip.ParsePrefix(text)
	if err != nil {
		return prefix, errors.New("give an address or a prefix, such as 192.0.2.1 or 2001:db8::/32")
	}
	return prefix, nil
}

func parsePortNumber(text string) (uint16, error) {
	port, err := strconv.ParseUint(text, 10, 16)
	if err != nil || port == 0 {
		return 0, errors.New("give a port from 1 to 65535")
	}
	return uint16(port), nil
}
