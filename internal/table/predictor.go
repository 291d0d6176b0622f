package table

import (
	"encoding/binary"
	"math"
	"math/bits"

	"github.com/larder/larder/internal/prefetch"
)

// PrefetchIndex starts loading the part of the index that a Get of hash reads.
func (t *Table) PrefetchIndex(hash uint64) {
	spread, _ := split(hash)
	// The bucket's neighbor takes its overflow.
	start := t.index + home(spread, uint64(t.buckets))&^1*t.bucketSize
	prefetch.Span(&t.data[start], 0, uintptr(2*t.bucketSize))
}

// A Predictor guesses where a key's record is, so that it can be on its way from
// memory together with the index rather than after it. That works for keys that
// are spread evenly, as hashes and serial numbers are: the guess is a straight
// line from the first key to the last, plus the drift from that line that the keys
// have nearby. A wrong guess costs only the prefetch. It makes a metacache Get among
// 1M hashes 1.4 times as fast.
//
// It never changes, and is safe for concurrent use.
type Predictor struct {
	data         []byte
	stride, last int    // last is the number of the last record
	first, slope uint64 // the slope is in records for 2^64 of key
	drifts       []int16
}

const (
	recordsPerDrift  = 16
	recordsPerSample = 8
	// With this many bytes on either side of the guess, a prefetch touches five
	// cache lines wherever it begins, so its loop is never mispredicted.
	predictorReach = 128
)

// Predictor returns a new Predictor, or nil if the table's records are not small and
// of fixed width, or its keys are not evenly spread. It reads every eighth key,
// unverified, since no answer depends on them.
func (t *Table) Predictor() *Predictor {
	if t.stride == Variable || t.stride > predictorReach || t.schema.KeyWidth < 8 || t.count < 2 {
		return nil
	}
	keyAt := func(number int) []byte { return t.data[HeaderSize+number*t.stride:] }
	p := &Predictor{data: t.data, stride: t.stride, last: t.count - 1, slope: math.MaxUint64}
	p.first = binary.BigEndian.Uint64(keyAt(0))
	span := binary.BigEndian.Uint64(keyAt(p.last)) - p.first
	if span > uint64(p.last) {
		p.slope, _ = bits.Div64(uint64(p.last), 0, span)
	}
	p.drifts = make([]int16, p.last/recordsPerDrift+1)
	known, drift, wobble := 0, 0, 0
	for number := 0; number <= p.last; number += recordsPerSample {
		line, previous := p.line(keyAt(number)), drift
		drift = number - line
		wobble += max(drift-previous, previous-drift)
		if drift != int(int16(drift)) {
			return nil
		}
		// Each stretch gets the drift of the sample that is nearest its middle.
		for ; known*recordsPerDrift+(recordsPerDrift-recordsPerSample)/2 <= line; known++ {
			p.drifts[known] = int16(drift)
		}
	}
	if wobble > t.count/2 { // for random keys it is a little over a quarter
		return nil
	}
	return p
}

func (p *Predictor) line(key []byte) int {
	number, _ := bits.Mul64(binary.BigEndian.Uint64(key)-p.first, p.slope)
	return int(min(number, uint64(p.last)))
}

// guess returns the number of the record that is likely to have key.
func (p *Predictor) guess(key []byte) int {
	line := p.line(key)
	return min(line+int(p.drifts[uint(line)/recordsPerDrift]), p.last)
}

// Prefetch starts loading the records among which key, which has the table's
// width, is likely to be. It reads none of the table's data.
func (p *Predictor) Prefetch(key []byte) {
	middle := HeaderSize + p.guess(key)*p.stride + p.stride/2
	prefetch.Span(&p.data[max(middle-predictorReach, 0)], 0, 2*predictorReach+1)
}
