.PHONY: goodput

goodput: test-tools ## Compare goodput with Linux CUBIC under loss and on a shared bottleneck (8 minutes)
	go test $(TEST_EXEC) -timeout 20m -run '^$$' -bench . -benchtime 5x ./internal/rig/interop
