FUZZTIME ?= 10m
FIRST_SEED ?= 1
SEEDS ?= 200000

.PHONY: sim-long fuzz scale

sim-long: ## Simulate SEEDS (200,000) scenarios, from FIRST_SEED on
	go test -count=1 -timeout 0 -v ./tcb -run '^TestSimulatedSeeds$$' -sim.first $(FIRST_SEED) -sim.seeds $(SEEDS)

fuzz: ## Run each fuzzer of PKGS for FUZZTIME (10m): frames, TCP, saved state and every file format
	for dir in $$(go list -f '{{.Dir}}' $(PKGS)); do \
		for name in $$(sed -n 's/^func \(Fuzz[A-Za-z]*\)(.*/\1/p' "$$dir"/*.go); do \
			go test "$$dir" -run '^$$' -fuzz "^$$name\$$" -fuzztime $(FUZZTIME) -fuzzminimizetime 1s || exit; \
		done; \
	done

scale: ## Hold ten million idle connections, list a million, and crowd the default memory limits (needs 4 GB of memory)
	go test -count=1 -timeout 20m -v ./tcb -run '^TestIdleConnectionsAreSmall$$' -scale.connections 10000000
	go test -count=1 -timeout 20m ./tcb -memory.full
	XDPTCP_SCALE=1 $(GO_TEST) -v ./cmd/xdptcp -run '^TestConnsListsAMillion|^TestPausedDownloads'
