package haproxy

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/pelletier/go-toml/v2"
)

type visitor struct {
	ip     netip.Addr
	port   int
	name   string
	secret bool // what an ACL that cannot be converted would say
}

// predicate is a piece of a configuration with its meaning.
type predicate struct {
	text  string
	holds func(visitor) bool
}

func from(network string) predicate {
	return predicate{"{ src " + network + " }", func(v visitor) bool { return netip.MustParsePrefix(network).Contains(v.ip) }}
}

// atoms begins with those that need no data, and ends with the one that cannot be converted.
var atoms = []predicate{
	from("10.0.0.0/8"), from("10.1.0.0/16"), from("10.1.1.1/32"), from("2001:db8::/32"),
	{"{ dst_port 1 }", func(v visitor) bool { return v.port == 1 }},
	{"{ dst_port ge 2 }", func(v visitor) bool { return v.port >= 2 }},
	{"TRUE", func(visitor) bool { return true }},
	{"{ req.ssl_sni -i a.example }", func(v visitor) bool { return v.name == "a.example" }},
	{"{ req.ssl_sni -i -m end .example }", func(v visitor) bool { return strings.HasSuffix(v.name, ".example") }},
	{"{ req.ssl_hello_type 1 }", func(v visitor) bool { return v.name != "" }},
	{"{ src_conn_rate gt 1 }", func(v visitor) bool { return v.secret }},
}

func randomCondition(r *rand.Rand, atoms []predicate) predicate {
	var texts []string
	var groups [][]predicate
	for range 1 + r.IntN(3) {
		var group []predicate
		for range 1 + r.IntN(3) {
			atom := atoms[r.IntN(len(atoms))]
			if plain := atom; r.IntN(3) == 0 {
				atom = predicate{"!" + plain.text, func(v visitor) bool { return !plain.holds(v) }}
			}
			group, texts = append(group, atom), append(texts, atom.text)
		}
		groups, texts = append(groups, group), append(texts, "||")
	}
	unless := r.IntN(4) == 0
	return predicate{map[bool]string{false: "if ", true: "unless "}[unless] + strings.Join(texts[:len(texts)-1], " "), func(v visitor) bool {
		return unless != slices.ContainsFunc(groups, func(group []predicate) bool {
			return !slices.ContainsFunc(group, func(p predicate) bool { return !p.holds(v) })
		})
	}}
}

// randomRules returns lines that begin with the keyword, and the action of the first that matches.
func randomRules(r *rand.Rand, atoms []predicate, keyword string, actions ...string) (text string, decide func(visitor) string) {
	var chosen []string
	var conditions []predicate
	for i := range r.IntN(4) {
		chosen, conditions = append(chosen, actions[r.IntN(len(actions))]), append(conditions, randomCondition(r, atoms))
		text += fmt.Sprintln(keyword, chosen[i], conditions[i].text)
	}
	return text, func(v visitor) string {
		if i := slices.IndexFunc(conditions, func(p predicate) bool { return p.holds(v) }); i >= 0 {
			return chosen[i]
		}
		return ""
	}
}

func items(value any) []any {
	if list, isList := value.([]any); isList || value == nil {
		return list
	}
	return []any{value}
}

// fits reads a rule as docs/proxy.md describes it.
func (v visitor) fits(rule any) bool {
	keys := rule.(map[string]any)
	some := func(key string, test func(string) bool) bool {
		return slices.ContainsFunc(items(keys[key]), func(item any) bool { return test(fmt.Sprint(item)) })
	}
	named := some("server_name", func(s string) bool { return s == v.name }) || some("server_name_suffix", func(s string) bool { return strings.HasSuffix(v.name, s) })
	return (keys["client"] == nil || some("client", v.in)) &&
		(keys["port"] == nil || some("port", func(s string) bool { r, _ := parseSpan(s, "-", 1, 65535); return r.first <= v.port && v.port <= r.last })) &&
		(keys["tls"] == nil || keys["tls"] == (v.name != "")) &&
		(keys["server_name"] == nil && keys["server_name_suffix"] == nil || named) &&
		!slices.ContainsFunc(items(keys["unless"]), v.fits)
}

func (v visitor) in(network string) bool {
	p, err := netip.ParsePrefix(network)
	return network == v.ip.String() || err == nil && p.Contains(v.ip)
}

// pool returns where a frontend's table sends the visitor, if anywhere.
func (v visitor) pool(f map[string]any) string {
	listed := func(key string) bool { return v.fits(map[string]any{"client": f[key]}) }
	if f == nil || !listed("allow") || f["deny"] != nil && listed("deny") || slices.ContainsFunc(items(f["access"]), v.fits) {
		return ""
	}
	if i := slices.IndexFunc(items(f["routes"]), v.fits); i >= 0 {
		f = items(f["routes"])[i].(map[string]any)
	}
	name, _ := f["pool"].(string)
	return name
}

func visitors() (all []visitor) {
	for _, ip := range []string{"10.0.0.1", "10.1.0.1", "10.1.1.1", "192.0.2.1", "2001:db8::1", "::1"} {
		for _, name := range []string{"", "a.example", "b.example", "other"} {
			for i := range 4 {
				all = append(all, visitor{netip.MustParseAddr(ip), 1 + i/2, name, i%2 == 0})
			}
		}
	}
	return all
}

func TestRandomRulesDecideAlikeAndAPartialResultIsNeverMoreOpen(t *testing.T) {
	for seed := range uint64(200) {
		r, usable := rand.New(rand.NewPCG(seed, 0)), atoms[:len(atoms)-int(seed%2)]
		early, connection := randomRules(r, atoms[:7], "tcp-request connection", "accept", "reject")
		late, content := randomRules(r, usable, "tcp-request content", "accept", "accept", "reject")
		routes, route := randomRules(r, usable, "use_backend", "a", "b", "none")
		inner, backend := randomRules(r, usable, "tcp-request content", "accept", "reject")
		text := "frontend f\nbind :::1-2\ndefault_backend a\n" + routes + late + early +
			"backend a\nserver s 192.0.2.1:1\n" + inner + "backend b\nserver s 192.0.2.1:2\nbackend none\n"
		result, err := Import(source(text))
		var file struct{ Frontend map[string]map[string]any }
		if err == nil {
			err = toml.Unmarshal([]byte(result.TOML), &file)
		}
		if err != nil || seed%2 == 1 && result.Refusals() > 0 {
			t.Fatalf("%v:\n%s\n%s", err, text, transcript(text))
		}
		for _, v := range visitors() {
			want := map[string]string{"": "a", "a": "a", "b": "b"}[route(v)]
			if connection(v) == "reject" || content(v) == "reject" || want == "a" && backend(v) == "reject" {
				want = ""
			}
			if got := v.pool(file.Frontend["f"]); got != want && (got != "" || result.Refusals() == 0) {
				t.Fatalf("%+v goes to %q, want %q:\n%s\n%s", v, got, want, text, transcript(text))
			}
		}
	}
}
