package config

import (
	"errors"
	"math"
	"net/netip"
	"time"

	"github.com/xdptcp/xdptcp/engine"
)

// MaxWeight is the highest weight of a backend.
const MaxWeight = 256

// MaxAddresses is the most backends that one host name stands for.
const MaxAddresses = 256

// Balance is a way to choose backends.
type Balance string

// The ways.
const (
	RoundRobin       Balance = "round-robin"
	LeastConnections Balance = "least-connections"
	Maglev           Balance = "maglev"
	First            Balance = "first"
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
	Name                            string
	Backends                        []Backend
	Balance                         Balance
	BackupsOnlyWhenDown, AllBackups bool
	ConnectTimeout                  time.Duration
	Retries                         int
	RetryTimeouts                   bool // only if the file asks for retries, as each may take long
	RetryPause                      time.Duration
	QueueLength                     int
	QueueTimeout                    time.Duration
	IdleTimeout, HalfClosedTimeout  time.Duration // zero for the frontend's
	SlowStart                       time.Duration
	ResolveInterval                 time.Duration
	LocalAddresses                  []netip.Addr
	Congestion                      *engine.Congestion // nil if the file leaves it open
	KeepAlive                       engine.KeepAlive
}

// Backend is a server, or a name for several.
type Backend struct {
	Endpoint
	Name             string
	Twin             bool // the pool has the endpoint again, under another name
	Weight           int
	Backup, Disabled bool
	MaxConnections   int
	MaxAddresses     int
	Prefer           string // "ipv4", "ipv6" or nothing
	Shared
}

// Endpoint is a backend's address as the file has it.
type Endpoint struct {
	Host   string // a name, if IP is not valid
	IP     netip.Addr
	Port   uint16 // zero for the client's destination port plus Offset
	Offset int
}

// Shared are the settings that a pool gives its backends, and that each may change.
type Shared struct {
	SendProxy                     ProxyVersion
	CloseOnDown, CloseBackupsOnUp bool
	Check                         *Check
}

var sharedKeys = []string{"send_proxy", "close_on_down", "close_backups_on_up", "check"}

func defaultPool(name string) *Pool {
	return &Pool{
		Name: name, Balance: RoundRobin, AllBackups: true, ConnectTimeout: 2 * time.Second, Retries: 3, RetryPause: 500 * time.Millisecond,
		QueueTimeout: 5 * time.Second, ResolveInterval: 30 * time.Second,
	}
}

func defaultShared() Shared { return Shared{SendProxy: NoProxy, Check: new(defaultCheck())} }

func (s *Shared) read(n node) {
	text(n.get("send_proxy"), &s.SendProxy, parseSendProxy)
	n.get("close_on_down").boolean(&s.CloseOnDown)
	n.get("close_backups_on_up").boolean(&s.CloseBackupsOnUp)
	if check := n.get("check"); check.value != nil {
		s.Check = new(*s.Check)
		s.Check.read(check)
	}
}

func readPool(name string, n node) *Pool {
	n.only(append([]string{
		"backends", "balance", "backups_only_when_down", "all_backups", "connect_timeout", "retries", "retry_pause", "queue_length", "queue_timeout",
		"idle_timeout", "half_closed_timeout", "slow_start", "resolve_interval", "local_addresses", "keep_alive", "congestion",
	}, sharedKeys...)...)
	p, backends := defaultPool(name), newBackendList()
	backends.shared.read(n)
	for _, item := range n.get("backends").required(`backends = ["192.0.2.1:80"]`).items() {
		backends.read(item)
	}
	p.Backends = backends.all
	text(n.get("balance"), &p.Balance, oneOf(RoundRobin, LeastConnections, Maglev, First))
	n.get("backups_only_when_down").boolean(&p.BackupsOnlyWhenDown)
	n.get("all_backups").boolean(&p.AllBackups)
	text(n.get("connect_timeout"), &p.ConnectTimeout, parsePeriod)
	n.get("retries").number(&p.Retries, 0, 1000)
	p.RetryTimeouts = n.get("retries").value != nil
	text(n.get("retry_pause"), &p.RetryPause, parsePeriod)
	if n.get("queue_length").number(&p.QueueLength, 0, math.MaxInt32); p.QueueLength == 0 && n.get("queue_timeout").value != nil {
		n.get("queue_timeout").fail("the pool has no queue: add queue_length = 1000, or remove it")
	}
	text(n.get("queue_timeout"), &p.QueueTimeout, parsePeriod)
	text(n.get("idle_timeout"), &p.IdleTimeout, parsePeriod)
	text(n.get("half_closed_timeout"), &p.HalfClosedTimeout, parsePeriod)
	if text(n.get("slow_start"), &p.SlowStart, parseDuration); p.SlowStart > 0 && p.Balance == Maglev {
		n.get("slow_start").fail("it would make nodes choose differently: remove it, or use another balance than maglev")
	}
	text(n.get("resolve_interval"), &p.ResolveInterval, parsePeriod)
	p.LocalAddresses = texts(n.get("local_addresses"), parseIP)
	text(n.get("congestion"), &p.Congestion, parseCongestion)
	p.KeepAlive = readKeepAlive(n.get("keep_alive"))
	return p
}

// backendList collects a pool's backends and finds those that are given twice.
type backendList struct {
	shared Shared
	all    []Backend
	first  map[Endpoint]int
	names  map[string]bool
}

func newBackendList() *backendList {
	return &backendList{shared: defaultShared(), first: map[Endpoint]int{}, names: map[string]bool{}}
}

func (l *backendList) newBackend() Backend {
	return Backend{Weight: 1, MaxAddresses: MaxAddresses, Shared: l.shared}
}

func (l *backendList) read(n node) {
	b, address := l.newBackend(), n
	if n.isTable() {
		n.only(append([]string{"address", "name", "weight", "backup", "disabled", "max_connections", "max_addresses", "prefer"}, sharedKeys...)...)
		address = n.get("address").required(`address = "192.0.2.1:80"`)
		text(n.get("name"), &b.Name, l.addName)
		n.get("weight").number(&b.Weight, 0, MaxWeight)
		n.get("backup").boolean(&b.Backup)
		n.get("disabled").boolean(&b.Disabled)
		n.get("max_connections").number(&b.MaxConnections, 0, math.MaxInt32)
		n.get("max_addresses").number(&b.MaxAddresses, 1, MaxAddresses)
		text(n.get("prefer"), &b.Prefer, oneOf("ipv4", "ipv6"))
		b.read(n)
	}
	text(address, &l.all, func(text string) ([]Backend, error) { return l.add(b, text) })
}

func (l *backendList) addName(name string) (string, error) {
	switch {
	case !namePattern.MatchString(name):
		return "", errors.New(nameCure)
	case l.names[name]:
		return "", errors.New("another backend of the pool has this name: give each its own")
	}
	l.names[name] = true
	return name, nil
}

// add returns the backends with one more.
func (l *backendList) add(b Backend, address string) (all []Backend, err error) {
	if b.Endpoint, err = parseEndpoint(address); err != nil {
		return nil, err
	}
	if b.Port == 0 && !b.Check.hasPort() {
		return nil, errors.New("its checks have no port to go to: add check.port, or check = false")
	}
	switch i, again := l.first[b.Endpoint]; {
	case !again:
		l.first[b.Endpoint] = len(l.all)
	case b.Name == "" || l.all[i].Name == "":
		return nil, errors.New("it is given twice: give it once, with a weight if it is to take more, or give each a name")
	default:
		b.Twin, l.all[i].Twin = true, true
	}
	return append(l.all, b), nil
}
