package status

import (
	"cmp"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/xdptcp/xdptcp/proxy"
)

// The page shows at most so many. The filter finds the others.
const (
	maxFrontends = 50
	maxPools     = 50
	maxBackends  = 500 // shared among the pools

	filterFrom     = 20 // backends, below which the filter is only in the way
	refreshSeconds = 5
	longestRefresh = 3600
)

// view is what the page's template shows.
type view struct {
	Host, Version, Uptime, Time string
	State                       state
	Problem, PoolsDown          string

	Filter      string
	OfferFilter bool
	Refresh     int    // seconds, or zero for never
	Toggle      string // the address of this page with the other choice of Refresh

	Tally                    []tally
	Frontends                []frontendRow
	Pools                    []poolView
	MoreFrontends, MorePools int
}

type tally struct {
	State state
	Count int
}

type poolView struct {
	poolRow
	Backends []backendRow
	More     int
}

func viewOf(host string, r *Report, query url.Values) *view {
	v := &view{
		Host: plain(host), Version: plain(r.Version), Uptime: age(r.Time.Sub(r.Started)),
		Time: r.Time.UTC().Format("2006-01-02 15:04:05 UTC"), State: state{"ready", good},
	}
	if !r.Ready {
		v.State, v.Problem = state{"not ready", bad}, plain(r.Problem)
	}
	v.readQuery(query)
	if r.Proxy != nil {
		v.countBackends(r.Proxy.Pools)
		v.addFrontends(r.Proxy.Frontends)
		v.addPools(r)
	}
	v.OfferFilter = v.OfferFilter || v.Filter != "" || v.MoreFrontends+v.MorePools > 0
	return v
}

func (v *view) readQuery(query url.Values) {
	other := url.Values{}
	if v.Filter = plain(strings.TrimSpace(query.Get("q"))); v.Filter != "" {
		other.Set("q", v.Filter)
	}
	if seconds, err := strconv.Atoi(query.Get("refresh")); err == nil && seconds > 0 {
		v.Refresh = min(seconds, longestRefresh)
	} else {
		other.Set("refresh", strconv.Itoa(refreshSeconds))
	}
	v.Toggle = "?" + other.Encode()
}

func (v *view) matches(texts ...string) bool {
	filter := strings.ToLower(v.Filter)
	return slices.ContainsFunc(texts, func(text string) bool { return strings.Contains(strings.ToLower(text), filter) })
}

func (v *view) countBackends(pools []proxy.PoolStatus) {
	counts, all, down := map[state]int{}, 0, []string(nil)
	for _, p := range pools {
		if all += len(p.Backends); poolState(&p).Tone == bad {
			down = append(down, p.Name)
		}
		for i := range p.Backends {
			counts[backendState(&p.Backends[i])]++
		}
	}
	for s, n := range counts {
		v.Tally = append(v.Tally, tally{s, n})
	}
	slices.SortFunc(v.Tally, func(a, b tally) int {
		return cmp.Or(cmp.Compare(a.State.Tone, b.State.Tone), cmp.Compare(a.State.Word, b.State.Word))
	})
	v.OfferFilter, v.PoolsDown = all >= filterFrom, plain(few(down))
}

func (v *view) addFrontends(all []proxy.FrontendStatus) {
	for i := range all {
		switch f := &all[i]; {
		case !v.matches(f.Name) && !v.matches(f.Listen...) && !v.matches(f.Pools...):
		case len(v.Frontends) < maxFrontends:
			v.Frontends = append(v.Frontends, frontendRowOf(f))
		default:
			v.MoreFrontends++
		}
	}
}

func (v *view) addPools(r *Report) {
	type match struct {
		pool     *proxy.PoolStatus
		tone     tone
		backends []*proxy.BackendStatus
	}
	var matches []match
	for i := range r.Proxy.Pools {
		p := &r.Proxy.Pools[i]
		m := match{pool: p, tone: poolState(p).Tone}
		for k := range p.Backends {
			if b := &p.Backends[k]; v.matches(p.Name+"/"+b.Name, p.Name+"/"+b.Address, b.Host, backendState(b).Word) {
				m.backends = append(m.backends, b)
			}
		}
		if len(m.backends) > 0 || v.matches(p.Name) {
			matches = append(matches, m)
		}
	}
	matches, v.MorePools = worst(matches, maxPools, func(m match) tone { return m.tone })
	for _, m := range matches {
		p := poolView{poolRow: poolRowOf(m.pool)}
		m.backends, p.More = worst(m.backends, maxBackends/len(matches), func(b *proxy.BackendStatus) tone { return backendState(b).Tone })
		for _, b := range m.backends {
			p.Backends = append(p.Backends, backendRowOf(b, r.Time))
		}
		v.Pools, v.OfferFilter = append(v.Pools, p), v.OfferFilter || p.More > 0
	}
}

// worst keeps the order of a list that fits. Of one that does not, it keeps
// those that deserve the most attention.
func worst[T any](list []T, room int, toneOf func(T) tone) (kept []T, more int) {
	if len(list) <= room {
		return list, 0
	}
	slices.SortStableFunc(list, func(a, b T) int { return cmp.Compare(toneOf(a), toneOf(b)) })
	return list[:room], len(list) - room
}
