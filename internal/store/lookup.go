package store

import (
	"runtime/debug"

	"github.com/larder/larder/internal/table"
)

// A query is a key with its hashes. Memtables have a seeded one of their own,
// since they have no search to fall back on if keys are chosen to collide.
type query struct {
	key              []byte
	runHash, memHash uint64
	unforeseen       bool // some run's forecast has no guess for the key
}

// begin hashes the key for a lookup in layers, and starts its cache misses.
func (q *query) begin(layers []*layer) {
	if q.runHash = table.Hash(q.key); len(layers) > 0 && layers[0].mem != nil {
		q.memHash = memHash(q.key)
	}
	q.prefetch(layers)
}

// prefetch starts the cache misses that a lookup would take one after another.
// It reads no mapping, so the layers may be in the middle of being released.
func (q *query) prefetch(layers []*layer) {
	for _, l := range layers {
		if l.table == nil {
			l.mem.prefetch(q.memHash)
			continue
		}
		l.table.PrefetchIndex(q.runHash)
		if f := l.forecast.Load(); f != nil && !f.Prefetch(q.key) {
			q.unforeseen = true
		}
	}
}

// lookup appends the key's value in layers to dst. Its only error is damage.
func (q *query) lookup(layers []*layer, dst []byte) (value []byte, ok bool, err error) {
	defer catch(debug.SetPanicOnFault(true), &err, layers...)
	for _, l := range layers {
		if l.table == nil {
			if _, encoded := l.mem.index.Load().find(q.key, q.memHash); encoded != nil {
				o, _ := parseOp(encoded)
				return append(dst, o.value...), !o.dead, nil
			}
			continue
		}
		var stored []byte
		if stored, ok, err = l.table.Get(q.key, q.runHash); ok {
			if q.unforeseen || l.hits.Load() < forecastAfter {
				l.learn(q.key)
			}
			var dead bool
			stored, dead = l.unflag(stored)
			if value, err = append(dst, stored...), l.table.Intact(); err == nil {
				return value, !dead, nil
			}
		}
		if err != nil {
			return nil, false, l.blame(err)
		}
	}
	return nil, false, nil
}

// A run gets a forecast once it is in real use, unless it is small enough to
// stay in the processor's cache.
const (
	forecastAfter = 1 << 10
	minForecast   = 1 << 20
)

// learn follows a hit. The caller catches faults.
func (l *layer) learn(key []byte) {
	if f := l.forecast.Load(); f != nil {
		f.Learn(key)
	} else if l.hits.Load() < forecastAfter && l.hits.Add(1) == forecastAfter && l.size >= minForecast {
		l.forecast.Store(l.table.Forecast())
	}
}
