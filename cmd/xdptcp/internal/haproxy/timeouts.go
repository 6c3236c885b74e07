package haproxy

import (
	"cmp"
	"slices"
	"time"
)

// limit returns a timeout, of which none and zero both mean no limit.
func (im *importer) limit(s *section, keyword string) time.Duration {
	return cmp.Or(im.timeOf(s, keyword), forever)
}

// idleTimeout is how long HAProxy lets a session between two sections be silent.
func (im *importer) idleTimeout(front, back *section) time.Duration {
	return cmp.Or(im.timeOf(back, "timeout tunnel"), min(im.limit(front, "timeout client"), im.limit(back, "timeout server")))
}

// halfClosedTimeout takes the longer of HAProxy's two, so that no session ends sooner than
// it did: client-fin runs only after the server has closed, and server-fin after the client.
func (im *importer) halfClosedTimeout(front, back *section) time.Duration {
	idle := im.idleTimeout(front, back)
	client, server := cmp.Or(im.timeOf(front, "timeout client-fin"), idle), cmp.Or(im.timeOf(back, "timeout server-fin"), idle)
	if client != server {
		d := cmp.Or(front.get("timeout client-fin"), back.get("timeout server-fin"))
		im.note(d, "one timeout serves whichever side closes first, so it is the longer of the two: %s", duration(max(client, server)))
	}
	return max(client, server)
}

// settleTimeouts places the timeouts, which in HAProxy depend on both sections of a session.
// They go on the frontend, and on those pools that differ from it.
func (im *importer) settleTimeouts() {
	for _, kind := range []struct {
		key string
		of  func(front, back *section) time.Duration
	}{{"idle_timeout", im.idleTimeout}, {"half_closed_timeout", im.halfClosedTimeout}} {
		uniform := map[*pool]bool{} // all its frontends agree
		for _, p := range im.pools {
			uniform[p] = !slices.ContainsFunc(p.frontends, func(f *frontend) bool {
				return kind.of(f.section, p.section) != kind.of(p.frontends[0].section, p.section)
			})
		}
		for _, f := range im.frontends {
			var own, last time.Duration
			for _, p := range f.pools {
				if last = kind.of(f.section, p.section); uniform[p] {
					continue
				}
				if own != 0 && own != last {
					im.note(f.section.header, "its backends are shared with other frontends and differ in their timeouts, so the longest applies")
				}
				own = max(own, last)
			}
			own = cmp.Or(own, last)
			f.table.time(kind.key, own)
			for _, p := range f.pools {
				if d := kind.of(f.section, p.section); uniform[p] && d != own && p.table.value(kind.key) == "" {
					p.table.time(kind.key, d)
				}
			}
		}
	}
}
