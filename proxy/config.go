package proxy

import (
	"slices"
	"time"

	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/proxy/internal/config"
)

// Config is a validated configuration. Its format is described in docs/proxy.md.
type Config struct{ c *config.Config }

func wrap(c *config.Config, err error) (*Config, error) {
	if err != nil {
		return nil, err
	}
	return &Config{c}, nil
}

// Load reads a TOML file. An error names the file, line, key and cure.
func Load(path string) (*Config, error) { return wrap(config.Load(path)) }

// Parse is Load for a file's contents. The name is used in errors.
func Parse(name string, data []byte) (*Config, error) { return wrap(config.Parse(name, data)) }

// Simple returns one frontend and one pool with default settings.
func Simple(listen, backends []string) (*Config, error) { return wrap(config.Simple(listen, backends)) }

// Process holds the settings that a [Proxy] leaves to the program around it.
type Process struct {
	Interfaces               []string
	CPUs, Metrics            string
	DrainDelay, DrainTimeout time.Duration
	ZeroCopy                 engine.ZeroCopyMode
	ListenOnAll              bool
}

// Process returns the settings for the engine and for stopping.
func (c *Config) Process() Process {
	return Process{
		Interfaces: slices.Clone(c.c.Interfaces), CPUs: c.c.CPUs, Metrics: c.c.Metrics,
		DrainDelay: c.c.DrainDelay, DrainTimeout: c.c.DrainTimeout, ZeroCopy: c.c.ZeroCopy, ListenOnAll: c.c.ListenOnAll,
	}
}
