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
}

// newQuery prepares a lookup in layers.
func newQuery(layers []*layer, key []byte) query {
	q := query{key: key, runHash: table.Hash(key)}
	if len(layers) > 1 || len(layers) == 1 && layers[0].mem != nil {
		q.memHash = memHash(key)
		q.prefetch(layers)
	}
	return q
}

// prefetch starts the cache misses that a lookup would take one after another.
func (q *query) prefetch(layers []*layer) {
	for _, l := range layers {
		if l.table != nil {
			l.table.PrefetchIndex(q.runHash)
		} else {
			l.mem.prefetch(q.memHash)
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
		if f := l.forecast.Load(); f != nil {
			stored, ok, err = f.Get(q.key, q.runHash)
		} else if stored, ok, err = l.table.Get(q.key, q.runHash); ok {
			l.countHit()
		}
		if ok {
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

func (l *layer) countHit() {
	if l.size >= minForecast && l.hits.Load() < forecastAfter && l.hits.Add(1) == forecastAfter {
		l.forecast.Store(l.table.Forecast())
	}
}
