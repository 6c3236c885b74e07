package main

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/xdptcp/xdptcp/proxy"
	"github.com/xdptcp/xdptcp/tcb"
)

func TestWrongUsage(t *testing.T) {
	const serve = "serve --iface nosuch0 --http :80 "
	for args, want := range map[string]string{
		"srve":                                      "Did you mean this? serve",
		"demo now":                                  `"now"`,
		"serve --http :80":                          "--iface",
		"serve --iface nosuch0":                     "nothing to serve",
		serve + "--bogus":                           "--bogus",
		serve + "--echo 7":                          "such as :80",
		serve + "--echo :65536":                     "such as :80",
		serve + "--cpus 3-1":                        "0,2-3",
		serve + "--xdp-mode fast":                   "auto, native, generic",
		serve + "--zero-copy yes":                   "auto, on, off",
		serve + "--iface a,,b":                      "eth0,eth1",
		serve + "--zero-copy on --xdp-mode generic": "always copies",
		serve + "--log-level loud":                  "debug, info, warn, error",
		serve + "--max-connections 0":               "above zero",
		serve + "--max-memory 0":                    "above zero",
		serve + "--http-size -1":                    "64KiB",
		serve + "--http-size 9999999999G":           "64KiB",
		serve + "--pprof":                           "--metrics",
	} {
		var stdout, stderr strings.Builder
		if status := run(strings.Fields(args), &stdout, &stderr); status != exitUsage || stdout.Len() > 0 {
			t.Errorf("%s: exit status %d and output %q", args, status, &stdout)
		}
		wantErrorLine(t, stderr.String(), want, "--help")
	}
}

func TestFlagsTakePrecedenceOverTheFile(t *testing.T) {
	file, err := proxy.Parse("f", []byte(`version = 1
interfaces = ["a", "b"]
zero_copy = "off"
listen_on_all = true
frontend.web = {listen = ":80", pool = "web"}
pool.web.backends = "192.0.2.1:80"`))
	must(t, err)
	for args, want := range map[string]string{
		"":                                       "a [a b] off true",
		"--iface b":                              "b [a b] off true",
		"--iface c":                              "c [b] off true",
		"--iface c,d,e":                          "c [d e] off true",
		"--zero-copy auto --listen-on-all=false": "a [a b] auto false",
	} {
		var f proxyFlags
		cmd := new(cobra.Command)
		f.register(cmd)
		must(t, cmd.ParseFlags(strings.Fields(args)))
		must(t, f.takeDefaults(file.Process(), cmd.Flags().Changed))
		if c := f.config; fmt.Sprintf("%s %v %v %v", c.Interface, c.MoreInterfaces, c.ZeroCopy, c.ListenOnAll) != want {
			t.Errorf("%q: got %+v, want %s", args, c, want)
		}
	}
}

func TestSizes(t *testing.T) {
	for text, want := range map[string]int{"0": 0, "1500": 1500, "2B": 2, "64k": 64 << 10, "16MiB": 16 << 20, "1G": 1 << 30} {
		if got, err := parseSize(text); got != want || err != nil {
			t.Errorf("%s: %d, %v", text, got, err)
		}
	}
	for _, text := range []string{"", "K", "1.5M", "1T", "1i", "1KM"} {
		if got, err := parseSize(text); err == nil {
			t.Errorf("%q was taken as %d", text, got)
		}
	}
}

func TestHelpShowsTheStacksOwnLimits(t *testing.T) {
	var f engineFlags
	cmd := new(cobra.Command)
	f.register(cmd)
	cmd.Flags().VisitAll(func(flag *pflag.Flag) {
		if flag.DefValue != "" {
			must(t, flag.Value.Set(flag.DefValue))
		}
	})
	f.config.Limits.OutOfOrder = f.config.Limits.Memory / 4
	if want := tcb.New(0, nil, nil, tcb.Config{}).Stats().Limits; f.config.Limits != want {
		t.Errorf("help shows %+v, the defaults are %+v", f.config.Limits, want)
	}
}

func TestVersion(t *testing.T) {
	var text, asJSON strings.Builder
	var b build
	if run([]string{"version"}, &text, t.Output()) != 0 || run([]string{"version", "--json"}, &asJSON, t.Output()) != 0 {
		t.Fatal("version failed")
	}
	must(t, json.Unmarshal([]byte(asJSON.String()), &b))
	wantWords(t, text.String(), "xdptcp "+b.Version+" go1.", " linux/")
}
