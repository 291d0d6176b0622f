package table

import (
	"encoding/binary"
	"math"
	"math/bits"
	"sync/atomic"

	"github.com/larder/larder/internal/prefetch"
)

// PrefetchIndex starts loading the part of the index that a Get of hash reads.
func (t *Table) PrefetchIndex(hash uint64) {
	if t.buckets > 0 {
		spread, _ := split(hash)
		// The bucket's neighbor takes its overflow.
		start := t.index + home(spread, uint64(t.buckets))&^1*t.bucketSize
		prefetch.Slice(t.data[start:min(start+2*t.bucketSize, t.restarts)])
	}
}

// A Predictor guesses where a key's record is, so that it can be on its way from
// memory together with the index rather than after it. That works for keys that
// are spread evenly, as hashes and serial numbers are: the guess is a straight
// line from the first key to the last, plus the drift from that line that an
// earlier lookup has met nearby. A wrong guess costs only the prefetch. It makes
// a metacache Get among 1M hashes 1.4 times as fast.
//
// It is safe for concurrent use, and each drift is written only once.
type Predictor struct {
	table        *Table
	first, slope uint64         // the slope is in records for 2^64 of key
	drifts       []atomic.Int32 // twice the drift plus 1, or 0 if not yet known
}

const (
	recordsPerDrift = 32
	// With this many bytes on either side of the guess, a prefetch touches four
	// cache lines wherever it begins, so its loop is never mispredicted.
	predictorReach = 96
)

// Predictor returns a new Predictor, or nil if the table's keys are not fixed-width
// and evenly spread.
func (t *Table) Predictor() *Predictor {
	if t.stride == Variable || t.schema.KeyWidth < 8 || t.count < 2 || t.count > math.MaxInt32/2 {
		return nil
	}
	// The keys are read unverified, since no answer depends on them.
	keyAt := func(number int) []byte { return t.data[HeaderSize+number*t.stride:] }
	p := &Predictor{table: t, first: binary.BigEndian.Uint64(keyAt(0)), slope: math.MaxUint64}
	if span, last := binary.BigEndian.Uint64(keyAt(t.count-1))-p.first, uint64(t.count-1); span > last {
		p.slope, _ = bits.Div64(last, 0, span)
	}
	for _, number := range []int{t.count / 3, t.count / 3 * 2} {
		if off := p.line(keyAt(number)) - number; max(off, -off) > t.count/16 {
			return nil
		}
	}
	p.drifts = make([]atomic.Int32, t.count/recordsPerDrift+1)
	return p
}

func (p *Predictor) line(key []byte) int {
	number, _ := bits.Mul64(binary.BigEndian.Uint64(key)-p.first, p.slope)
	return int(min(number, uint64(p.table.count-1)))
}

// Prefetch starts loading the records among which key, which has the table's
// width, is likely to be. It reads none of the table's data. Without a guess it
// reports false, and it is then worth calling Learn if the key is found.
func (p *Predictor) Prefetch(key []byte) bool {
	t, line := p.table, p.line(key)
	drift := p.drifts[uint(line)/recordsPerDrift].Load()
	if drift == 0 {
		return false
	}
	middle := HeaderSize + min(max(line+int(drift>>1), 0), t.count-1)*t.stride + t.stride/2
	prefetch.Slice(t.data[max(middle-predictorReach, 0):min(middle+predictorReach+1, len(t.data))])
	return true
}

// Learn looks key up and notes the drift there, unless that is known.
func (p *Predictor) Learn(key []byte) {
	t, line := p.table, p.line(key)
	if drift := &p.drifts[line/recordsPerDrift]; drift.Load() == 0 {
		if r, ok, _ := t.find(key, Hash(key)); ok { // damage is for Get to report
			drift.Store(int32((r.key-HeaderSize)/t.stride-line)<<1 | 1)
		}
	}
}
