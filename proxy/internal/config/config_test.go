package config

import (
	"encoding/binary"
	"net/netip"
	"os"
	"reflect"
	"strings"
	"testing"
	"time"
	"unicode/utf16"
)

func sample(t testing.TB) string {
	t.Helper()
	data, err := os.ReadFile("testdata/v1.toml")
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

func sampleConfig() *Config {
	ip, prefix, addr := netip.MustParseAddr, netip.MustParsePrefix, netip.MustParseAddrPort
	const second = time.Second
	plain, http := defaultCheck(), defaultCheck()
	http.Type, http.Interval, http.Timeout, http.Rise, http.Fall = HTTPCheck, second, 750*time.Millisecond, 4, 5
	http.Port, http.Path, http.Host = 8081, "/health", "www.example"
	database, web := Shared{SendProxy: NoProxy, Check: &plain}, Shared{SendProxy: ProxyV2, Check: &http}
	return &Config{
		Process:    Process{Interfaces: []string{"eth0", "eth1"}, CPUs: "2-3", Metrics: "127.0.0.1:9464"},
		DrainDelay: 2 * second, DrainTimeout: 45 * second, ConnectionLog: "/var/log/xdptcp/connections.json",
		Frontends: []*Frontend{{
			Name: "database", Listen: []netip.AddrPort{addr("192.0.2.1:5432")}, Pool: "database",
			Allow: []netip.Prefix{prefix("192.0.2.0/24")}, Deny: []netip.Prefix{}, AcceptProxyFrom: []netip.Prefix{},
			IdleTimeout: time.Hour, HalfClosedTimeout: time.Minute, ProxyHeaderTimeout: 5 * second, HelloTimeout: 5 * second,
		}, {
			Name: "web", Listen: []netip.AddrPort{netip.AddrPortFrom(netip.Addr{}, 80), addr("[2001:db8::1]:8080")}, Pool: "web",
			MaxConnections: 100000, Allow: []netip.Prefix{}, Deny: []netip.Prefix{prefix("203.0.113.0/24"), prefix("2001:db8:bad::/48")},
			AcceptProxyFrom: []netip.Prefix{prefix("198.51.100.7/32")}, IdleTimeout: 5 * time.Minute, HalfClosedTimeout: 30 * second,
			ProxyHeaderTimeout: 5 * second, HelloTimeout: 5 * second,
		}},
		Pools: []*Pool{{
			Name: "database", Balance: Maglev, ConnectTimeout: 2 * second, ResolveInterval: 30 * second, LocalAddresses: []netip.Addr{},
			AllBackups: true, Retries: 3, RetryPause: second / 2, QueueTimeout: 5 * second,
			Backends: []Backend{
				{Endpoint: Endpoint{IP: ip("192.0.2.20"), Port: 5432}, Weight: 1, MaxAddresses: 256, Shared: database},
				{Endpoint: Endpoint{IP: ip("192.0.2.21"), Port: 5432}, Weight: 1, MaxAddresses: 256, Shared: database},
			},
		}, {
			Name: "web", Balance: LeastConnections, ConnectTimeout: 500 * time.Millisecond, SlowStart: 20 * second,
			ResolveInterval: 10 * second, LocalAddresses: []netip.Addr{ip("192.0.2.2"), ip("192.0.2.3")},
			AllBackups: true, Retries: 3, RetryPause: second / 2, QueueTimeout: 5 * second,
			Backends: []Backend{
				{Endpoint: Endpoint{Host: "app.example", Port: 8080}, Weight: 1, MaxAddresses: 256, Shared: web},
				{Endpoint: Endpoint{IP: ip("192.0.2.10"), Port: 8080}, Weight: 3, MaxConnections: 5000, MaxAddresses: 256, Shared: web},
				{Endpoint: Endpoint{IP: ip("2001:db8::10"), Port: 8080}, Weight: 1, Backup: true, MaxAddresses: 256, Shared: web},
			},
		}},
	}
}

func inUTF16(order binary.AppendByteOrder, text string) string {
	var b []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		b = order.AppendUint16(b, unit)
	}
	return string(b)
}

func TestVersion1OpensWholeHoweverItWasSaved(t *testing.T) {
	clean := "# Grüße 🙂\n" + sample(t)
	crlf := strings.ReplaceAll(clean, "\n", "\r\n")
	for form, text := range map[string]string{
		"clean": clean, "BOM": "\ufeff" + clean, "CRLF": crlf, "CR": strings.ReplaceAll(clean, "\n", "\r"),
		"UTF-16LE": inUTF16(binary.LittleEndian, "\ufeff"+crlf), "UTF-16BE": inUTF16(binary.BigEndian, "\ufeff"+clean),
		"UTF-16 without a BOM": inUTF16(binary.LittleEndian, clean),
	} {
		if got, err := Parse("f", []byte(text)); err != nil || !reflect.DeepEqual(got, sampleConfig()) {
			t.Errorf("%s: got %+v, %v", form, got, err)
		}
	}
}

func TestShippedExamplesAreValid(t *testing.T) {
	if _, err := Load("../../../deploy/xdptcp.toml"); err != nil {
		t.Error(err)
	}
	manual, err := os.ReadFile("../../../docs/proxy.md")
	examples := strings.Split(string(manual), "```toml\n")[1:]
	if len(examples) == 0 {
		t.Fatalf("the manual has no example: %v", err)
	}
	for _, example := range examples {
		example, _, _ = strings.Cut(example, "```")
		if !strings.HasPrefix(example, "version") {
			example = "version = 1\n" + example
		}
		if _, err := Parse("proxy.md", []byte(example)); err != nil {
			t.Error(err)
		}
	}
}

func TestErrorsNameLineKeyAndCure(t *testing.T) {
	for _, c := range []struct{ old, replacement, want string }{
		{"version = 1\n", "\n", "f:1: version: missing or empty: add version = 1"},
		{"version = 1", "version = 2\nnovelty = 1", "f:1: version: this xdptcp reads version 1 only"},
		{`cpus = "2-3"`, "cpus = 2", `f:3: cpus: not text in quotes: give a list such as "0,2-3"`},
		{`cpus = "2-3"`, "zero_copy = true", `f:3: zero_copy: not text in quotes: choose one of "auto", "on", "off"`},
		{`cpus = "2-3"`, `listen_on_all = "yes"`, "f:3: listen_on_all: give true or false"},
		{`drain_delay = "2s"`, "drain_delay = 2s", `f:5: "drain_delay = 2s": `},
		{`drain_delay = "2s"`, `cpus = "1"`, `f:5: "cpus = \"1\"": `},
		{"idle_timeout", "idle-timeout", "f:15: frontend.web.idle-timeout: unknown key: did you mean idle_timeout?"},
		{`pool = "web"`, `mode = "tcp"`, "f:11: frontend.web.mode: unknown key: use one of listen, pool"},
		{`pool = "web"`, "", "f:9: frontend.web.pool: missing or empty: add pool ="},
		{`pool = "web"`, `pool = "www"`, `f:11: frontend.web.pool: "www": there is no such pool`},
		{`idle_timeout = "5m"`, `congestion = "vegas"`, `f:15: frontend.web.congestion: "vegas": choose one of cubic, bbr, reno`},
		{`"5m"`, `"300"`, `f:15: frontend.web.idle_timeout: "300": give a duration such as`},
		{`"192.0.2.1:5432"`, `"*:70-90"`, `f:10: frontend.web.listen[1]: ":80": frontend database listens on :80 already`},
		{"203.0.113.0/24", "203.0.113.9/24", `f:13: frontend.web.deny[1]: "203.0.113.9/24": it has host bits set: write "203.0.113.0/24"`},
		{`["192.0.2.0/24"]`, "[]", "f:21: frontend.database.allow: an empty list could mean everyone or nobody"},
		{"[frontend.database]", `[frontend."a\nb"]`, `f:18: frontend."a\nb": use a name of up to 64`},
		{"app.example:8080", "localhost:80", `f:11: frontend.web.pool: "web": backend 127.0.0.1:80 is the frontend itself`},
		{"[pool.web]", "[pool.own]\nbackends = '[::1]:9'\n[frontend.own]\nlisten = ':9'\n" +
			"routes = { port = 9, pool = 'own' }\n[pool.web]", `f:27: frontend.own.routes.pool: "own": backend [::1]:9 is the frontend itself`},
		{"app.example:8080", "192.0.2.300:8080", `f:31: pool.web.backends[1]: "192.0.2.300:8080": give an IP address`},
		{"app.example:8080", "192.0.2.10:8080", `f:32: pool.web.backends[2].address: "192.0.2.10:8080": it is given twice`},
		{"weight = 3", "weight = 300", "f:32: pool.web.backends[2].weight: give a whole number from 0 to 256"},
		{"backup = true", `backup = "yes"`, "f:33: pool.web.backends[3].backup: give true or false"},
		{`"least-connections"`, `"leastconn"`, `f:24: pool.web.balance: "leastconn": choose one of`},
		{`"least-connections"`, `"maglev"`, "f:26: pool.web.slow_start: it would make nodes choose differently"},
		{`type = "http"`, "", `f:38: pool.web.check.path: it has no effect on this type of check: add type = "http"`},
		{`backends = ["192.0.2.20:5432", "192.0.2.21:5432"]`,
			"[[pool.database.backends]]\naddress = \"192.0.2.20:1\"\n[[pool.database.backends]]\nweight = 1",
			"f:50: pool.database.backends[2].address: missing"},
		{"[frontend.database]", "[frontend]", "f:21: frontend.allow: each frontend is a table with a name"},
		{`["eth0", "eth1"]`, `"s0,s1"`, `f:2: interfaces: "s0,s1": give each interface its own quotes`},
		{`["eth0", "eth1"]`, `"s0 s1"`, `f:2: interfaces: "s0 s1": give the name of an interface`},
		{`["eth0", "eth1"]`, `"[s0]"`, `f:2: interfaces: "[s0]": give the name of an interface`},
		{`"eth1"`, `"eth0:1"`, `f:2: interfaces[2]: "eth0:1": no interface has a colon`},
		{`"eth1"`, `"192.0.2.1"`, `f:2: interfaces[2]: "192.0.2.1": this is an address`},
		{`"45s"`, `"500d"`, `f:6: drain_timeout: "500d": give a duration of at most`},
		{"app.example:8080", "192.0.2.1O:80", `f:31: pool.web.backends[1]: "192.0.2.1O:80": this looks like an IPv4 address with a letter`},
		{"app.example:8080", "192.0.2.x:80", `f:31: pool.web.backends[1]: "192.0.2.x:80": this looks like an IPv4`},
		{"app.example:8080", "l92.O.2.l:80", `f:31: pool.web.backends[1]: "l92.O.2.l:80": this looks like an IPv4`},
		{"app.example:8080", "app.example", `f:31: pool.web.backends[1]: "app.example": give a host and port`},
		{"192.0.2.20:5432", "192.0.2.20:*", `f:48: pool.database.backends[1]: "192.0.2.20:*": its checks have no port`},
		{`":80"`, `":90-80"`, `f:10: frontend.web.listen[1]: ":90-80": give an address such as`},
		{`":80"`, `":1-65535", "192.0.2.9:1-9"`, `f:10: frontend.web.listen[2]: "192.0.2.9:1-9": that makes more than 65,536`},
		{`pool = "web"`, `routes = [{ sni = "a", pool = "web" }]`, "f:11: frontend.web.routes[1].sni: unknown key"},
		{`pool = "web"`, `routes = [{ server_name = "a" }]`, `f:11: frontend.web.routes[1]: give either pool = "NAME" or reject = true`},
		{`pool = "web"`, `routes = { server_name = "a*", pool = "web" }`, `f:11: frontend.web.routes.server_name: "a*": give "app.example", "*.example"`},
		{`pool = "web"`, "routes = [\n{ pool = 'web', unless = { pool_up = 'x' } }]", `f:12: frontend.web.routes[1].unless.pool_up: "x": there is no such pool`},
		{`pool = "web"`, `access = { action = "deny", client = [] }`, "f:11: frontend.web.access.client: an empty list could mean always or never"},
		{`pool = "web"`, `access = "deny"`, "f:11: frontend.web.access: not a table: write it like"},
		{`balance = "maglev"`, `queue_timeout = "1s"`, "f:47: pool.database.queue_timeout: the pool has no queue"},
		{`balance = "maglev"`, `check.steps = { send_hex = "0" }`, `f:47: pool.database.check.steps.send_hex: "0": give pairs`},
		{`balance = "maglev"`, `check.steps = { expect_regex = "(" }`, `f:47: pool.database.check.steps.expect_regex: "(": missing closing )`},
		{`balance = "maglev"`, `check.steps = { send = "a", expect = "b" }`, "f:47: pool.database.check.steps: give exactly one of"},
		{`balance = "maglev"`, `check.type = "postgresql"`, "f:47: pool.database.check.user: missing"},
		{"rise = 4", `headers = "A: b\r\nC: d"`, "f:43: pool.web.check.headers: "},
		{"rise = 4", "expect_status = 2000", "f:43: pool.web.check.expect_status: give a number from 100 to 999"},
		{"eth1", "eth\xe4", "f:2: not UTF-8 or UTF-16 text: save the file as UTF-8"},
	} {
		_, err := Parse("f", []byte(strings.Replace(sample(t), c.old, c.replacement, 1)))
		if err == nil || !strings.HasPrefix(err.Error(), c.want) || strings.Contains(err.Error(), "\n") {
			t.Errorf("with %q:\n got %v\nwant %s", c.replacement, err, c.want)
		}
	}
}

func TestOtherSpellingsOfValues(t *testing.T) {
	for text, want := range map[string]time.Duration{"1d": 24 * time.Hour, "1.5d": 36 * time.Hour, "1d2h30m": 26*time.Hour + 30*time.Minute} {
		if got, err := parseDuration(text); got != want {
			t.Errorf("%s: got %v, %v", text, got, err)
		}
	}
	for _, text := range []string{"1.2.3.example:80", "10.0.0.1.nip.example:80", "db1:80", "3scale:80", "[2001:db8::1]:*", "app:+1000", "192.0.2.1:-1"} {
		if got, err := parseEndpoint(text); err != nil || got.String() != text {
			t.Errorf("%s: got %v, %v", text, got, err)
		}
	}
}

func TestLoadNamesAMissingCAFile(t *testing.T) {
	path := t.TempDir() + "/f"
	if err := os.WriteFile(path, []byte(strings.Replace(sample(t), "rise = 4", "tls = true\nca_file = 'absent'", 1)), 0o600); err != nil {
		t.Fatal(err)
	}
	if _, err := Load(path); err == nil || !strings.Contains(err.Error(), "f:44: pool.web.check.ca_file: absent: no such file") {
		t.Errorf("got %v", err)
	}
}

func TestEndlessOrMissingFileIsRefused(t *testing.T) {
	for path, want := range map[string]string{"/dev/zero": "larger than 1 MiB", "absent": "no such file", ".": "is a directory"} {
		if _, err := Load(path); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", path, err, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(sample(f)))
	f.Add([]byte(strings.Replace(sample(f), `pool = "web"`, `routes = { pool = "web", port = "1-9", unless = [{ server_name = "*.a", tls = true }] }`, 1)))
	f.Add([]byte(sample(f) + `check.steps = [{ connect = { port = 1 } }, { send_hex = "00" }, { expect_regex = "a", negate = true }]`))
	f.Add([]byte("version = 1\na = " + strings.Repeat("[", 100_000)))
	f.Add([]byte("version = [1]\n[[frontend]]\n[pool.a]\nbackends = [[]]\ncheck = 1"))
	f.Fuzz(func(t *testing.T, data []byte) {
		if c, err := Parse("f", data); err == nil && len(c.Frontends) == 0 || err != nil && !strings.HasPrefix(err.Error(), "f:") {
			t.Errorf("got %+v, %v", c, err)
		}
	})
}

func TestLoopbackHopThatEndsIsNoLoop(t *testing.T) {
	const pools = "\n[pool.hop]\nbackends = '127.0.0.1:81'\n[pool.end]\nbackends = '192.0.2.1:1'"
	for _, frontends := range []string{
		"listen = ':80-81'\npool = 'hop'\nroutes = {port = 81, pool = 'end'}",
		"listen = ':81'\npool = 'end'\nroutes = {destination = '192.0.2.0/24', tls = true, pool = 'hop'}",
		"listen = ':81'\npool = 'hop'\n[frontend.b]\nlisten = '127.0.0.1:81'\npool = 'end'",
	} {
		if _, err := Parse("f", []byte("version = 1\n[frontend.a]\n"+frontends+pools)); err != nil {
			t.Error(err)
		}
	}
}
