package main

import (
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/internal/host"
	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/lab"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
)

// samples is the text of /metrics.
type samples string

func scrape(t *testing.T, h *lab.Host) samples {
	t.Helper()
	return samples(wantStatus(t, h.Namespace, "http://"+metricsAddr+"/metrics", http.StatusOK))
}

// sum adds up the series that have all the labels, and gives -1 if there are none.
func (s samples) sum(name string, labels ...string) int {
	total, found := 0.0, false
	for line := range strings.Lines(string(s)) {
		lacks := func(label string) bool { return !strings.Contains(line, label) }
		if strings.HasPrefix(line, name+"{") && !slices.ContainsFunc(labels, lacks) {
			v, _ := strconv.ParseFloat(strings.TrimSpace(line[strings.LastIndex(line, " "):]), 64)
			total, found = total+v, true
		}
	}
	if !found {
		return -1
	}
	return int(total)
}

func readFromRoot(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join("..", "..", path))
	must(t, err)
	return string(text)
}

func TestMetricsMatchKnownTraffic(t *testing.T) {
	t.Parallel()
	labtest.Need(t, "promtool")
	pair := labtest.Pair(t, lab.Options{Queues: 2})
	h, echo := pair.Server, at(pair.Server.IPv4, 7)
	startServe(t, h, "--metrics", metricsAddr, "--max-connections", "77", "--cpus", fmt.Sprint(firstCPU(t)))
	const orderly, size = 5, 100_000
	for range orderly {
		enginetest.VerifyEcho(t, dialHost(t, pair.Client, echo), size)
	}
	openEcho(t, pair.Client, echo)
	reset := openEcho(t, pair.Client, echo).(*net.TCPConn)
	must(t, reset.SetLinger(0))
	reset.Close()

	var m samples
	var kernel map[string]int64
	enginetest.Eventually(t, "both sides count the same segments", func() bool {
		m = scrape(t, h)
		kernel, _ = pair.Client.TCPCounters()
		return m.sum("xdptcp_connections_closed_total") == orderly+1 &&
			m.sum("xdptcp_frames_received_total") == m.sum("xdptcp_xdp_frames_total", "steered_tcp")-m.sum("xdptcp_drops_total", `"ring"`, `"rx_`) &&
			m.sum("xdptcp_frames_sent_total") == int(kernel["InSegs"])+m.sum("xdptcp_drops_total", "tx_device")
	})
	for series, want := range map[string]int{
		"connections_accepted_total":       orderly + 2,
		"connections_dialed_total":         0,
		"connections_closed_total orderly": orderly,
		"connections_closed_total reset":   1,
		"resets_received_total":            1,
		"stream_received_bytes_total":      orderly*size + 2*len("ping"),
		"stream_sent_bytes_total":          orderly*size + 2*len("ping"),
		"connections established":          1,
		"connections listen":               4,
		`pool_used_entries ="connections"`: 1,
		`pool_limit_entries "connections"`: 77,
		"batch_frames_sum":                 m.sum("xdptcp_frames_received_total"),
		"worker_up":                        1,
		"link_up":                          1,
		`info xdp_mode="native" "veth"`:    1,
	} {
		words := strings.Fields(series)
		if got := m.sum("xdptcp_"+words[0], words[1:]...); got != want {
			t.Errorf("%s is %d, want %d", series, got, want)
		}
	}
	decode(t, h, string(m), "promtool", "check", "metrics")

	manual := readFromRoot(t, "docs/operations.md")
	for _, name := range regexp.MustCompile(`TYPE xdptcp_(\w+)`).FindAllStringSubmatch(string(m), -1) {
		if !strings.Contains(manual, "`"+name[1]+"`") {
			t.Errorf("docs/operations.md lacks %s", name[1])
		}
	}
}

func firstCPU(t *testing.T) int {
	cpus, err := host.AllowedCPUs()
	must(t, err)
	return cpus[0]
}

func TestAlertRules(t *testing.T) {
	t.Parallel()
	labtest.Need(t, "promtool")
	_, err := labtest.Namespace(t).Run("promtool", "test", "rules", "../../deploy/alerts_test.yml")
	must(t, err)
	tests := readFromRoot(t, "deploy/alerts_test.yml")
	for _, alert := range regexp.MustCompile(`alert: (\w+)`).FindAllStringSubmatch(readFromRoot(t, "deploy/alerts.yml"), -1) {
		wantWords(t, tests, "alertname: "+alert[1]+"\n")
	}
}

const prometheusAddr = "127.0.0.1:9090"

func startPrometheus(t *testing.T, h *lab.Host, targets ...string) {
	dir := t.TempDir()
	rules, err := filepath.Abs("../../deploy/alerts.yml")
	must(t, err)
	config := fmt.Sprintf("global: {scrape_interval: 1s}\nrule_files: [%q]\nscrape_configs: [{job_name: xdptcp, static_configs: [{targets: ['%s']}]}]\n",
		rules, strings.Join(targets, "', '"))
	must(t, os.WriteFile(filepath.Join(dir, "config.yml"), []byte(config), 0o600))
	p := &process{t: t, Process: h.Command(t.Context(), "prometheus",
		"--config.file", filepath.Join(dir, "config.yml"), "--storage.tsdb.path", dir, "--web.listen-address", prometheusAddr)}
	p.Cmd.Stderr = &p.stderr
	p.startUntil("ready to receive web requests")
}

// hasData reports whether a query gives a number.
func hasData(t *testing.T, h *lab.Host, query string) bool {
	t.Helper()
	var answer struct {
		Data struct {
			Result []struct{ Value []json.RawMessage }
		}
	}
	body := wantStatus(t, h.Namespace, "http://"+prometheusAddr+"/api/v1/query?query="+url.QueryEscape(query), http.StatusOK)
	must(t, json.Unmarshal([]byte(body), &answer))
	return len(answer.Data.Result) > 0 && string(answer.Data.Result[0].Value[1]) != `"NaN"`
}

// The client's side of the link runs a proxy to the server's engine.
func TestPrometheusAnswersEveryQueryOfTheDashboard(t *testing.T) {
	t.Parallel()
	labtest.Need(t, "prometheus", "promtool")
	if testing.Short() {
		t.Skip("Prometheus waits five seconds before it scrapes")
	}
	pair := labtest.Pair(t, lab.Options{})
	h, front := pair.Server, pair.Client
	startServe(t, h, "--metrics", metricsAddr)
	command(t, front.Namespace, "proxy", "--iface", front.Interface, "--metrics", ":9464", "--listen", ":7", "--backend", at(h.IPv4, 7)).startUntil("serving metrics")
	enginetest.Eventually(t, "the proxy is ready", func() bool {
		status, _ := fetch(front.Namespace, "http://"+metricsAddr+"/readyz")
		return status == http.StatusOK
	})
	startPrometheus(t, h, metricsAddr, at(front.IPv4, 9464))

	var dashboard struct {
		Panels []struct{ Targets []struct{ Expr string } }
	}
	must(t, json.Unmarshal([]byte(readFromRoot(t, "deploy/dashboard.json")), &dashboard))
	// A panel hides series that are zero, and here they may all be.
	variables := strings.NewReplacer("$instance", ".*", "$__rate_interval", "1m", "> 0", ">= 0")
	var queries []string
	for _, panel := range dashboard.Panels {
		for _, target := range panel.Targets {
			queries = append(queries, variables.Replace(target.Expr))
		}
	}
	if len(queries) == 0 {
		t.Fatal("the dashboard has no queries")
	}
	queries = append(queries, regexp.MustCompile(`xdptcp_\w+`).FindAllString(readFromRoot(t, "deploy/alerts.yml"), -1)...)
	for _, query := range queries {
		enginetest.Eventually(t, "there is data for "+query, func() bool {
			if hasData(t, h, query) {
				return true
			}
			c := openEcho(t, h, at(front.IPv4, 7))
			c.Close()
			time.Sleep(100 * time.Millisecond)
			return false
		})
	}
	decode(t, h, string(scrape(t, front)), "promtool", "check", "metrics")
}
