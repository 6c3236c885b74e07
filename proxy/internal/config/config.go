// Package config reads the load balancer's TOML file.
package config

import (
	"net/netip"
	"time"

	"github.com/xdptcp/xdptcp/engine"
)

// Version is the format that this package writes about and reads.
const Version = 1

// Config is a validated file with its defaults filled in.
type Config struct {
	Process
	DrainDelay, DrainTimeout time.Duration
	ConnectionLog            string
	Frontends                []*Frontend // by name
	Pools                    []*Pool     // by name
}

// Process holds what cannot change without a restart.
type Process struct {
	Interfaces    []string
	CPUs, Metrics string
	ZeroCopy      engine.ZeroCopyMode
	ListenOnAll   bool
}

// Frontend is a set of listeners and the rules for their clients.
type Frontend struct {
	Name                           string
	Listen                         []netip.AddrPort // a zero Addr is every address
	Pool                           string
	MaxConnections                 int
	Allow, Deny, AcceptProxyFrom   []netip.Prefix
	IdleTimeout, HalfClosedTimeout time.Duration
	Congestion                     *engine.Congestion // nil if the file leaves it open
}

// Balance is a way to choose backends.
type Balance string

// The ways.
const (
	RoundRobin       Balance = "round-robin"
	LeastConnections Balance = "least-connections"
	Maglev           Balance = "maglev"
)

// ProxyVersion is a version of the PROXY protocol.
type ProxyVersion string

// The versions.
const (
	NoProxy ProxyVersion = "none"
	ProxyV1 ProxyVersion = "v1"
	ProxyV2 ProxyVersion = "v2"
)

// Pool is a set of backends.
type Pool struct {
	Name            string
	Backends        []Backend
	Balance         Balance
	ConnectTimeout  time.Duration
	SlowStart       time.Duration
	ResolveInterval time.Duration
	SendProxy       ProxyVersion
	LocalAddresses  []netip.Addr
	Congestion      *engine.Congestion // nil if the file leaves it open
	Check           Check
}

// Backend is a server, or a name for several.
type Backend struct {
	Host           string // a name, if IP is not valid
	IP             netip.Addr
	Port           uint16
	Weight         int
	Backup         bool
	MaxConnections int
}

// CheckType is a kind of health check.
type CheckType string

// The kinds.
const (
	NoCheck   CheckType = "none"
	TCPCheck  CheckType = "tcp"
	HTTPCheck CheckType = "http"
)

// Check describes a pool's health checks.
type Check struct {
	Type              CheckType
	Interval, Timeout time.Duration
	Rise, Fall        int
	Port              uint16 // zero for the backend's own
	Path, Host        string
}

func defaultConfig() *Config { return &Config{DrainTimeout: 30 * time.Second} }

func defaultFrontend(name string) *Frontend {
	return &Frontend{Name: name, IdleTimeout: time.Hour, HalfClosedTimeout: time.Minute}
}

func defaultPool(name string) *Pool {
	return &Pool{
		Name: name, Balance: RoundRobin, ConnectTimeout: 2 * time.Second, ResolveInterval: 30 * time.Second, SendProxy: NoProxy,
		Check: Check{Type: TCPCheck, Interval: 2 * time.Second, Timeout: 2 * time.Second, Rise: 2, Fall: 3, Path: "/"},
	}
}
