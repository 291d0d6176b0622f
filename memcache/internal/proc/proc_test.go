package proc

import (
	"runtime"
	"testing"
)

func TestPinNamesAProcessor(t *testing.T) {
	p := Pin()
	Unpin()
	if p < 0 || p >= runtime.GOMAXPROCS(0) {
		t.Errorf("pinned to processor %d of %d", p, runtime.GOMAXPROCS(0))
	}
}
