.PHONY: goodput goodput-near

goodput: test-tools ## Compare with Linux's CUBIC and BBR on paths with delay, loss and more (2 minutes)
	go test $(TEST_EXEC) -timeout 20m -run '^$$' -bench Distant -benchtime 1x ./internal/rig/interop

goodput-near: test-tools ## Compare with Linux CUBIC, sending and receiving, on a fast lossy path without delay (8 minutes)
	go test $(TEST_EXEC) -timeout 20m -run '^$$' -bench 'Goodput|Share' -benchtime 5x ./internal/rig/interop
