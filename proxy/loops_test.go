package proxy

import (
	"net/netip"
	"strings"
	"testing"

	"github.com/xdptcp/xdptcp/internal/rig/labtest"
)

func TestLoopsAreRefused(t *testing.T) {
	r := newRig(t)
	r.backend(80, named("a"))
	const second = "[frontend.g]\nlisten = ':81'\npool = 'q'\n[pool.q]\nbackends = "
	r.start(file("", "backends = 'OWN4:81'"+unchecked) + second + "'FAR4:80'" + unchecked)
	for _, text := range []string{
		file("", "backends = '127.0.0.1:81'") + second + "'[::1]:80'",
		file("", "backends = 'OWN4:81'") + second + "'127.0.0.1:80'",
	} {
		if err := r.proxy.Reload(r.parse(text)); err == nil || !strings.Contains(err.Error(), "would loop") {
			t.Errorf("got %v for\n%s", err, text)
		}
	}
	r.wantVisits(2, "a:2")
}

func TestHopThatARouteEndsIsNoLoop(t *testing.T) {
	r := newRig(t)
	r.namedBackends(1)
	r.start("[frontend.f]\nlisten = ':80-81'\nroutes = {port = 81, pool = 'a'}\npool = 'p'\n[pool.p]\nbackends = 'OWN4:81'" + unchecked + letterPools)
	r.wantVisits(2, "a:2")
}

func TestStandbyServesAnAddressOnceItArrives(t *testing.T) {
	r := newRig(t)
	r.must(r.Server.Sysctl("net.ipv4.ip_nonlocal_bind", "1"))
	r.backend(80, named("a")) // which must not pass for the host's own
	r.start(file("", "backends = 'FAR4:80'"+unchecked) + "[frontend.g]\nlisten = '198.18.0.77:81'\npool = 'p'")
	if got, _ := r.visit(r.Client.IPv4, netip.AddrPortFrom(r.addAddress(r.Server, 77), 81)); got != "a" {
		t.Errorf("the client reached %s", got)
	}
}

func TestOwnAddressIsLeftOutOfAList(t *testing.T) {
	r := newRig(t)
	r.backend(80, named("a"))
	r.start(file("", "backends = ['FAR4:80', 'OWN4:80', '["+r.Server.IPv6.String()+"]:80']"+unchecked))
	r.wantVisits(4, "a:4")
	if n := r.metric("frontend_connections_total"); n != 4 || strings.Count(r.log.String(), "would loop") != 2 {
		t.Errorf("4 clients made %v connections", n)
	}
}

func TestOwnAddressIsLeftOutOfAName(t *testing.T) {
	r := newRig(t)
	r.backend(80, named("a"))
	r.resolver = labtest.Resolver(func() ([]netip.Addr, bool) { return []netip.Addr{r.Server.IPv4, r.Client.IPv4}, true })
	r.start(file("", "backends = 'app.example:80'"+unchecked))
	r.wantVisits(4, "a:4")
	if n := r.metric("frontend_connections_total"); n != 4 || strings.Count(r.log.String(), "would loop") != 1 {
		t.Errorf("4 clients made %v connections", n)
	}
}
