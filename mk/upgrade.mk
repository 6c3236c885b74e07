UPGRADES ?= 100
CONNECTIONS ?= 10000,100000,1000000
# A package from before upgrades, to upgrade from as well.
EARLIER ?=

.PHONY: soak-upgrade bench-upgrade test-systemd

UPGRADE_TEST = go test $(TEST_EXEC) -count=1 -timeout 30m -v ./cmd/xdptcp -upgrade.binary '$(CURDIR)/bin/xdptcp'

soak-upgrade: build test-tools ## Upgrade a proxy UPGRADES (100) times in a row, under verified load with loss
	$(UPGRADE_TEST) -run '^TestUpgradesInARow$$' -upgrade.count $(UPGRADES)

bench-upgrade: build test-tools ## Measure the pause of an upgrade with CONNECTIONS (up to a million, for which it needs 6 GB)
	$(UPGRADE_TEST) -run '^TestPauseOfAnUpgrade$$' -pause.connections $(CONNECTIONS) $(TESTFLAGS)

test-systemd: vm-tools ## Install and upgrade the Debian package under systemd in QEMU
	@scripts/install debootstrap
	rm -rf bin/systemd
	deploy/package bin/systemd amd64
	$(AS_ROOT) scripts/test-systemd bin/systemd/*.deb $(EARLIER)
