package keyhash

import (
	"math"
	"strings"
	"testing"
)

// The table takes its bucket from the high bits and its tag from the low ones.
func TestEvenlySpacedIntegersSpreadAtBothEnds(t *testing.T) {
	const keys, bins = 1 << 14, 256
	h := New[uint64]()
	for shift := range 50 {
		var high, low [bins]float64
		for i := range uint64(keys) {
			sum := h.Sum(i << shift)
			high[sum>>24]++
			low[uint8(sum)]++
		}
		for _, counts := range [][bins]float64{high, low} {
			chiSquared := 0.0
			for _, n := range counts {
				chiSquared += (n - keys/bins) * (n - keys/bins) / (keys / bins)
			}
			if chiSquared > 4*bins {
				t.Errorf("keys %d apart: chi-squared is %.0f over %d bins", uint64(1)<<shift, chiSquared, bins)
			}
		}
	}
}

func TestEqualKeysWithUnequalBitsHashAlike(t *testing.T) {
	h := New[float64]()
	if h.Sum(0) != h.Sum(math.Copysign(0, -1)) {
		t.Error("0 and -0 hash differently")
	}
}

func TestStringsHashByTheirContent(t *testing.T) {
	type name string
	h := New[name]()
	if h.Sum("larder") != h.Sum(name(strings.Clone("larder"))) {
		t.Error("equal strings hash differently")
	}
	if sum := h.Sum("larder"); sum == h.Sum("ladder") && sum == h.Sum("harder") {
		t.Error("different strings hash alike")
	}
}
