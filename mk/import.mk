.PHONY: fuzz-import

fuzz-import: ## Fuzz the import of HAProxy files, for FUZZTIME (10m)
	go test ./cmd/xdptcp/internal/haproxy -run '^$$' -fuzz '^FuzzImport$$' -fuzztime $(FUZZTIME) -fuzzminimizetime 0
