package store

import (
	"github.com/larder/larder/internal/store/memtable"
	"github.com/larder/larder/internal/table"
	"github.com/larder/larder/internal/vfs"
)

// A query is a key with its hashes.
type query struct {
	key     []byte
	hash    uint64 // as in a table
	mask    uint64 // as in a filter
	memHash uint64 // as in a memtable; 0 until it is needed
}

func newQuery(key []byte) query {
	hash := table.Hash(key)
	return query{key: key, hash: hash, mask: filterMask(hash)}
}

func (q *query) memtableHash() uint64 {
	if q.memHash == 0 {
		q.memHash = memtable.Hash(q.key)
	}
	return q.memHash
}

// prefetch starts the cache misses that a lookup would take one after another.
// That makes a Get among 1M entries 1.5 times as fast, and a Set 1.1 times.
//
// It reads no mapping, so the layers may be in the middle of being released.
func (q *query) prefetch(layers []*layer) {
	for _, l := range layers {
		s := l.shortcuts.Load()
		if s != nil && s.filter.excludes(q.hash, q.mask) {
			continue
		}
		if s != nil && s.predictor != nil {
			s.predictor.Prefetch(q.key)
		}
		if l.table != nil {
			l.table.PrefetchIndex(q.hash)
		}
		if s != nil && s.filter != nil {
			return // the layer all but surely has the key
		}
	}
}

// lookup appends the key's value in layers to dst. Its only error is damage.
func (q *query) lookup(layers []*layer, dst []byte) (value []byte, ok bool, err error) {
	defer vfs.CatchFault(vfs.TrapFaults(), &err, faultIn(layers))
	return q.search(layers, dst)
}

// search is lookup for a caller that catches faults. Without a value it returns dst.
func (q *query) search(layers []*layer, dst []byte) (value []byte, ok bool, err error) {
	for _, l := range layers {
		if s := l.shortcuts.Load(); s != nil && s.filter.excludes(q.hash, q.mask) {
			continue
		}
		if l.table == nil {
			if o, ok := l.mem.Get(q.key, q.memtableHash()); ok {
				return append(dst, o.Value...), !o.Tombstone, nil
			}
			continue
		}
		stored := l.table.TryGet(q.key, q.hash)
		ok = stored != nil
		if !ok {
			stored, ok, err = l.table.Get(q.key, q.hash)
		}
		if ok {
			stored, tombstone := l.unflag(stored)
			value = append(dst, stored...)
			err = l.table.Intact()
			if err == nil {
				return value, !tombstone, nil
			}
		}
		if err != nil {
			return dst, false, l.blame(err)
		}
		if l.hides(q.key) {
			break
		}
	}
	return dst, false, nil
}
