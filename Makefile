PKGS ?= ./...
TESTFLAGS ?=

# Only the race detector needs cgo. One setting lets all targets share their builds.
export CGO_ENABLED = 0

# Tests are compiled as the user; only the test binaries run as root.
ifneq ($(shell id -u),0)
AS_ROOT := scripts/as-root
TEST_EXEC := -exec "'$(CURDIR)/scripts/as-root'"
endif

GO_TEST = go test $(TEST_EXEC) -vet=off -count=1 -timeout 5m
TEST_PACKAGES := curl wrk nginx-light nftables iproute2 ethtool haproxy bird2 openssl redis-server redis-tools
# Another major version of clang would produce another object.
BPF_PACKAGES := clang-14 llvm-14

.DEFAULT_GOAL := help
.PHONY: help build demo test race lint generate check-bpf cross test-tools

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "  make %-10s %s\n", $$1, $$2 }' $(MAKEFILE_LIST)
	@echo 'PKGS=./seg/... narrows test, race, lint and fuzz. TESTFLAGS goes to go test.'

# The profile is not named default.pgo, or the tests would compile everything twice.
build: ## Build bin/xdptcp
	go build -pgo=cmd/xdptcp/cpu.pgo -o bin/xdptcp ./cmd/xdptcp

demo: build ## Serve a kernel client in private namespaces (needs root or sudo)
	$(AS_ROOT) bin/xdptcp demo

test: test-tools ## Run the tests, installing missing tools (needs root or sudo)
	$(GO_TEST) $(TESTFLAGS) $(PKGS)

# These have no goroutines to race, or serve only other tests.
NO_RACE := seg|tcb|doctor|demo|compare|ceiling|latency|reply|balance|config|header|guesttest|lab|haproxy|hello|schedule|outfile|manual

race: test-tools ## Run the short tests under the race detector
	@scripts/install gcc libc6-dev
	CGO_ENABLED=1 $(GO_TEST) -race -short $(TESTFLAGS) $$(go list $(PKGS) | grep -vE '/($(NO_RACE))$$')

# Asks for the password once, before test binaries start in parallel.
test-tools:
	@scripts/install $(TEST_PACKAGES)
	@scripts/as-root true

lint: ## Run go vet and golangci-lint (built and cached on first use)
	go vet $(PKGS)
	go tool -modfile=tools/go.mod golangci-lint run $(PKGS)

generate: ## Recompile the XDP program, installing clang if missing
	@scripts/install $(BPF_PACKAGES)
	go generate ./bpf

check-bpf: ## Check that the committed XDP object matches its source
	@scripts/install $(BPF_PACKAGES)
	scripts/check-bpf

PORTABLE := ./engine/enginetest ./proxy ./bench ./examples/kv

# Nothing is kept, so it need not be optimised.
cross: ## Build for arm64, and the library for macOS and Windows
	GOARCH=arm64 go build -gcflags='all=-N -l' ./...
	GOOS=darwin GOARCH=arm64 go build -gcflags='all=-N -l -dwarf=false' $(PORTABLE)
	GOOS=windows GOARCH=amd64 go build -gcflags='all=-N -l -dwarf=false' $(PORTABLE)

include mk/*.mk
