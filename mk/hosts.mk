SOAK_TIME ?= 20m
SOAK_RATE ?= 1000

.PHONY: soak test-vm

soak: test-tools ## Churn SOAK_RATE (1000) connections a second under loss for SOAK_TIME (20m)
	go test $(TEST_EXEC) -count=1 -timeout 0 -v ./internal/rig/hosttest -run '^TestSoak$$' -soak.time $(SOAK_TIME) -soak.rate $(SOAK_RATE)

test-vm: ## Test on Debian's kernel and multi-queue virtio-net in QEMU, installing missing tools
	@scripts/install qemu-system-x86 busybox-static cpio iproute2
	scripts/test-vm
