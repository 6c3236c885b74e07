package haproxy

import (
	"regexp"
	"slices"
	"strings"
)

var sectionKeywords = strings.Fields(`global defaults frontend backend listen resolvers peers userlist mailers cache program
	http-errors ring log-forward log-profile fcgi-app crt-store traces acme`)

// treatment is what becomes of a keyword. The zero value means that it is converted.
type treatment struct {
	note, refusal string
	only          string // the half of a proxy that it belongs to: "frontend" or "backend"
}

// keywords maps lists such as "option:tcplog log" to their treatment. A name that ends in * is a prefix.
type keywords struct {
	exact    map[string]treatment
	prefixes []string
}

func newKeywords(lists map[string]treatment) keywords {
	k := keywords{exact: map[string]treatment{}}
	for list, t := range lists {
		for name := range strings.FieldsSeq(list) {
			name, isPrefix := strings.CutSuffix(strings.ReplaceAll(name, ":", " "), "*")
			if k.exact[name] = t; isPrefix {
				k.prefixes = append(k.prefixes, name)
			}
		}
	}
	return k
}

func (k keywords) find(keyword string) (t treatment, known bool) {
	if t, known = k.exact[keyword]; known {
		return t, true
	}
	for _, prefix := range k.prefixes {
		if strings.HasPrefix(keyword, prefix) {
			return k.exact[prefix], true
		}
	}
	return t, false
}

const (
	noEffect   = "it has no effect here"
	logNote    = "xdptcp logs to stderr, and each connection to the file that connection_log names"
	pageNote   = "xdptcp has its own status page, /metrics and /readyz at the address of --metrics"
	rateCure   = "there are no rate limits: remove it, and limit the connections with maxconn"
	unknownKey = "unknown keyword: correct it, or remove it if it does not matter"
)

var globalKeywords = newKeywords(map[string]treatment{
	"maxconn grace hard-stop-after ssl-server-verify ca-base crt-base default-path setenv presetenv unsetenv": {},

	`daemon chroot user group uid gid pidfile master-worker mworker-max-reloads ulimit-n fd-hard-limit strict-limits set-dumpable
	setcap`: {note: "it has no effect here: the service manager sets the process up"},
	"log log-send-hostname log-tag quiet debug":                       {note: logNote},
	"nbthread nbproc cpu-map cpu-policy cpu-set thread-group* numa-*": {note: "choose the workers with --cpus"},
	"stats stats-file": {note: "xdptcp status and xdptcp backend take the place of the socket"},
	`tune.* ssl-* lua-* h1-* h2-* httpclient.* profiling.* 51degrees-* wurfl-* deviceatlas-* ocsp-update.* insecure-* expose-* harden.*
	server-state-* description node localpeer cluster-secret external-check unix-bind spread-checks max-spread-checks maxpipes
	maxsslconn maxsslrate maxcomprate maxcompcpuusage maxzlibmem busy-polling noepoll nokqueue noevports nopoll nosplice nogetaddrinfo
	noreuseport no-memory-trimming no-quic limited-quic zero-warning close-spread-time issuers-chain-path key-base set-var set-var-fmt
	pp2-never-send-local anonkey dns-accept-family warn-blocked-traffic-after http-err-codes http-fail-codes`: {note: noEffect},

	"maxconnrate maxsessrate": {refusal: rateCure},
	"resetenv":                {refusal: "it is not followed: remove it, and unset the variables before the import"},
})

var resolverKeywords = newKeywords(map[string]treatment{
	"timeout:resolve parse-resolv-conf": {},
	"nameserver":                        {note: "names are resolved as /etc/resolv.conf says, so see that it leads to this server"},
	"timeout:retry hold resolve_retries accepted_payload_size resolution_pool_size": {note: noEffect},
})

// checkOption stands for whichever of checkOptions came last.
const checkOption = "option of checks"

var checkOptions = []string{
	"option httpchk", "option tcp-check", "option mysql-check", "option pgsql-check", "option redis-check", "option smtpchk",
	"option ldap-check", "option ssl-hello-chk", "option external-check", "option spop-check",
}

var proxyKeywords = newKeywords(map[string]treatment{
	"mode acl description disabled enabled option:tcpka tcp-request:content tcp-request:inspect-delay": {},

	`bind default_backend use_backend maxconn timeout:client timeout:client-fin option:clitcpka clitcpka-cnt clitcpka-idle clitcpka-intvl
	tcp-request:connection tcp-request:session`: {only: "frontend"},

	`server server-template default-server dispatch use-server balance retries retry-on source option:allbackups timeout:connect timeout:server
	timeout:server-fin timeout:tunnel timeout:queue timeout:check option:srvtcpka srvtcpka-cnt srvtcpka-idle srvtcpka-intvl http-check
	tcp-check option:httpchk option:tcp-check option:mysql-check option:pgsql-check option:redis-check option:smtpchk option:ldap-check
	option:ssl-hello-chk option:external-check option:spop-check tcp-response:content`: {only: "backend"},

	`log log-* error-log-format option:tcplog option:httplog option:httpslog option:dontlognull option:dontlog-normal option:logasap
	option:log-* unique-id-format capture declare`: {note: logNote},
	"stats monitor-uri monitor option:socket-stats option:contstats": {note: pageNote},
	"option:redispatch": {note: "a client whose backend fails is always tried on the others"},
	"email-alert":       {note: "no mail is sent: alert on the metrics"},

	`http-request http-response http-after-response http-error http-reuse http-send-name-header errorfile* errorloc* compression cookie
	dynamic-cookie-key appsession redirect block unique-id-header max-keep-alive-queue use-fcgi-app force-persist ignore-persist
	reqadd reqallow reqdel reqdeny reqpass reqrep reqtarpit reqiallow reqidel reqideny reqipass reqirep reqitarpit rspadd rspdel rspdeny
	rsprep rspidel rspideny rspirep option:http-keep-alive option:http-server-close option:http-pretend-keepalive option:http-no-delay
	option:http-buffer-request option:http-ignore-probes option:http-tunnel option:http-use-* option:http-restrict-* option:http-drop-*
	timeout:http-* timeout:tarpit option:httpclose option:forceclose option:http_proxy option:forwardfor option:forwarded
	option:originalto option:accept-* option:checkcache option:h1-* option:disable-h2-upgrade option:idle-close-on-response
	option:prefer-last-server`: {note: "it has no effect in mode tcp"},

	`id guid backlog bind-process fullconn grace hash-type hash-balance-factor hash-preserve-affinity external-check
	load-server-state-from-file server-state-file-name max-session-srv-conns timeout:client-hs tcp-response:inspect-delay option:persist
	option:abortonclose option:nolinger option:splice-* option:tcp-smart-* option:independ*`: {note: noEffect},

	"stick stick-table persist":      {refusal: "there are no stick tables: balance source keeps a client on one server without them"},
	"rate-limit":                     {refusal: rateCure},
	"filter":                         {refusal: "there are no filters: remove it"},
	"monitor-net":                    {refusal: "these clients would reach the servers: reject them, and have them ask /readyz"},
	"transparent option:transparent": {refusal: "clients cannot be sent on to the address that they dialled: list the servers"},
})

var oldSpellings = map[string]string{
	"contimeout": "timeout connect", "clitimeout": "timeout client", "srvtimeout": "timeout server",
	"timeout contimeout": "timeout connect", "timeout clitimeout": "timeout client", "timeout srvtimeout": "timeout server",
	"redispatch": "option redispatch", "redisp": "option redispatch",
}

func normalize(d *directive) *directive {
	if (d.keyword == "no" || d.keyword == "default") && len(d.args) > 0 {
		d.keyword, d.args, d.negated = d.args[0], d.args[1:], true
	}
	if slices.Contains([]string{"option", "timeout", "tcp-request", "tcp-response"}, d.keyword) && len(d.args) > 0 {
		d.keyword, d.args = d.keyword+" "+d.args[0], d.args[1:]
	}
	if today, old := oldSpellings[d.keyword]; old {
		d.keyword = today
	}
	return d
}

var mayDeny = regexp.MustCompile(`(?i)(^| )(reject|deny|silent-drop|src|if|unless)$`)

// vet refuses a line that is wrong wherever it stands, even in a section that is left out.
func (im *importer) vet(s *section, d *directive, k keywords) {
	t, known := k.find(d.keyword)
	kind := s.header.keyword
	misplaced := t.only != "" && kind != t.only && kind != "listen" && kind != "defaults"
	switch {
	case !known, d.negated && t.note == "" && !strings.HasPrefix(d.keyword, "option "):
		im.refuse(d, unknownKey)
	case kind == "defaults" && slices.Contains([]string{"bind", "server", "server-template", "use_backend", "use-server"}, d.keyword),
		misplaced && (d.keyword == "bind" || strings.HasPrefix(d.keyword, "tcp-re")):
		im.refuse(d, "HAProxy does not take it in a %s section: move it", kind)
	case misplaced:
		im.note(d, "HAProxy ignores it in a %s", kind)
		return
	default:
		return
	}
	if slices.ContainsFunc(d.args, mayDeny.MatchString) || mayDeny.MatchString(d.keyword) {
		s.unsafe = d
	}
	d.keyword = "" // it has been dealt with
}

// report gives the notes and refusals for the keywords of a section that is converted.
func (im *importer) report(s *section, k keywords) {
	s.reported = true
	for _, d := range s.directives {
		switch t, known := k.find(d.keyword); {
		case !known:
		case t.note != "":
			im.note(d, "%s", t.note)
		case t.refusal != "" && s.get(d.keyword) != nil:
			im.refuse(d, "%s", t.refusal)
		case len(d.unset) > 0:
			im.refuse(d, "%s", unsetCure(d))
		}
	}
}

func unsetCure(d *directive) string {
	return "the variable " + d.unset[0] + " is not set: give the import the environment that HAProxy has"
}
