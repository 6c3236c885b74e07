TEST_PACKAGES += redis-tools

.PHONY: kv-tools

bench-tools: kv-tools

kv-tools:
	@scripts/install redis-tools
	go build -o bin/compare-kv ./examples/kv
	go build -C bench/internal/compare/gnet/kv -tags poll_opt -o '$(CURDIR)/bin/compare-gnet-kv'
