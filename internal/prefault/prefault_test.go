package prefault

import (
	"bytes"
	"testing"
)

func TestContentStaysAsItIs(t *testing.T) {
	for _, n := range []int{0, 1, least, 3*least + 1} {
		data := Make[byte](n + 3)[3:]
		want := bytes.Repeat([]byte{7}, n)
		copy(data, want)
		ForWriting(data)
		ForReading(data)
		if !bytes.Equal(data, want) {
			t.Errorf("%d bytes have changed", n)
		}
	}
}
