package word

import (
	"encoding/binary"
	"sync"
	"testing"

	"github.com/larder/larder/internal/check"
)

func TestWordsAreLittleEndianAndAtomic(t *testing.T) {
	data := make([]byte, 2*Size)
	w := At(data, Size)
	var wg sync.WaitGroup
	for range 4 {
		wg.Go(func() {
			for range 100 {
				w.Add(1)
			}
		})
	}
	wg.Wait()
	check.Equal(t, "swapped from a wrong value", w.CompareAndSwap(399, 0), false)
	check.Equal(t, "bytes", data, binary.LittleEndian.AppendUint64(make([]byte, Size), 400))
}
