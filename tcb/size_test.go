package tcb

import (
	"testing"
	"unsafe"
)

func TestRecordsStaySmall(t *testing.T) {
	if got := unsafe.Sizeof(conn{}); got != 5*64 {
		t.Errorf("a TCB takes %d bytes, want five cache lines", got)
	}
	if got := unsafe.Sizeof(stub{}); got > 2*64 {
		t.Errorf("a stub takes %d bytes, want at most two cache lines", got)
	}
	if got := unsafe.Sizeof(block{}); got != blockBytes {
		t.Errorf("a block takes %d bytes and is charged %d", got, blockBytes)
	}
}
