package store

import (
	"runtime/debug"
	"sync/atomic"

	"github.com/larder/larder/internal/store/memtable"
	"github.com/larder/larder/internal/table"
)

// A query is a key with its hashes.
type query struct {
	key              []byte
	runHash, memHash uint64
	unpredicted      bool // some run's predictor has no guess for the key
}

// begin hashes the key for a lookup in layers, and prefetches.
func (q *query) begin(layers []*layer) {
	q.runHash = table.Hash(q.key)
	if len(layers) > 0 && layers[0].mem != nil {
		q.memHash = memtable.Hash(q.key)
	}
	q.prefetch(layers)
}

// prefetch starts the cache misses that a lookup would take one after another.
// That makes a Get among 1M entries 1.5 times as fast, and a Set 1.1 times.
//
// It reads no mapping, so the layers may be in the middle of being released.
func (q *query) prefetch(layers []*layer) {
	for _, l := range layers {
		if l.table == nil {
			l.mem.Prefetch(q.memHash)
			continue
		}
		l.table.PrefetchIndex(q.runHash)
		if p := l.predictor.built.Load(); p != nil && !p.Prefetch(q.key) {
			q.unpredicted = true
		}
	}
}

// lookup appends the key's value in layers to dst. Its only error is damage.
func (q *query) lookup(layers []*layer, dst []byte) (value []byte, ok bool, err error) {
	defer catch(debug.SetPanicOnFault(true), &err, layers...)
	return q.search(layers, dst)
}

// search is lookup for a caller that catches faults.
func (q *query) search(layers []*layer, dst []byte) (value []byte, ok bool, err error) {
	for i, l := range layers {
		if i > 0 && layers[i-1].hides(q.key) {
			break
		}
		if l.table == nil {
			if o, ok := l.mem.Get(q.key, q.memHash); ok {
				return append(dst, o.Value...), !o.Tombstone, nil
			}
			continue
		}
		stored, ok, err := l.table.Get(q.key, q.runHash)
		if err != nil {
			return nil, false, l.blame(err)
		}
		if !ok {
			continue
		}
		if q.unpredicted || l.predictor.hits.Load() < predictAfter {
			l.predictor.learn(l, q.key)
		}
		stored, tombstone := l.unflag(stored)
		value = append(dst, stored...)
		if err := l.table.Intact(); err != nil {
			return nil, false, l.blame(err)
		}
		return value, !tombstone, nil
	}
	return nil, false, nil
}

// A lazyPredictor gives a run a [table.Predictor] once it is in real use, unless
// the run is small enough to stay in the processor's cache.
type lazyPredictor struct {
	hits  atomic.Int32 // counted up to predictAfter
	built atomic.Pointer[table.Predictor]
}

const (
	predictAfter     = 1 << 10
	minPredictedSize = 1 << 20
)

// learn is told of a hit in run. The caller catches faults.
func (p *lazyPredictor) learn(run *layer, key []byte) {
	if built := p.built.Load(); built != nil {
		built.Learn(key)
		return
	}
	if p.hits.Load() >= predictAfter {
		return
	}
	hits := p.hits.Add(1)
	if hits == predictAfter && run.Size >= minPredictedSize {
		p.built.Store(run.table.Predictor())
	}
}
