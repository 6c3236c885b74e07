// Package config reads the load balancer's TOML file.
package config

import (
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
	MaxConnections           int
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

func defaultConfig() *Config { return &Config{DrainTimeout: 30 * time.Second} }
