BENCHFLAGS ?=
# A commit to measure beside this one.
BASELINE ?=

.PHONY: bench bench-tools

bench: bench-tools ## Compare with the ceiling, nginx, HAProxy, gnet and Linux (20 minutes; BENCHFLAGS=-h for options)
	$(AS_ROOT) bin/compare $(if $(BASELINE),-baseline '$(CURDIR)/bin/baseline/xdptcp') $(BENCHFLAGS)

bench-tools: build
	@scripts/install nginx-light libnginx-mod-stream haproxy wrk iperf3 util-linux redis-tools
	go build -o bin/compare ./bench/internal/compare
	go build -C bench/internal/compare/gnet -tags poll_opt -o '$(CURDIR)/bin/compare-gnet'
	go build -o bin/compare-kv ./examples/kv
	go build -C bench/internal/compare/gnet/kv -tags poll_opt -o '$(CURDIR)/bin/compare-gnet-kv'
	go test -c -o bin/compare-loop ./cmd/xdptcp/internal/service
ifneq ($(BASELINE),)
	rm -rf bin/baseline && mkdir -p bin/baseline/source
	git archive '$(BASELINE)' | tar -x -C bin/baseline/source
	go build -C bin/baseline/source -o .. ./cmd/xdptcp ./bench/internal/compare
	rm -rf bin/baseline/source
endif

.PHONY: microbench pgo

microbench: ## Time the parser, checksum, table, timers and a whole request, with no kernel in the way
	go test -run '^$$' -bench . ./seg ./tcb ./bench/internal/latency

pgo: ## Record the profile that make build and make dist optimise by (needs root or sudo)
	scripts/pgo
