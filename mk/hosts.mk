SOAK_TIME ?= 20m
SOAK_RATE ?= 1000

.PHONY: soak test-vm test-vm-short vm-tools

soak: test-tools ## Churn SOAK_RATE (1000) connections a second under loss for SOAK_TIME (20m)
	go test $(TEST_EXEC) -count=1 -timeout 0 -v ./internal/rig/hosttest -run '^TestSoak$$' -soak.time $(SOAK_TIME) -soak.rate $(SOAK_RATE)

# A $ in the regular expression is not make's.
test-vm test-vm-short: override export RUN := $(value RUN)

test-vm: vm-tools ## Test on igb and virtio-net under two kernels in QEMU; KERNEL=old|new, PKGS and RUN narrow it
	scripts/test-vm

test-vm-short: vm-tools ## Run the short driver tests on the new kernel in QEMU
	scripts/test-vm --short

vm-tools:
	@scripts/install busybox cpio debian-archive-keyring ethtool iproute2 iputils-ping xz-utils zstd
