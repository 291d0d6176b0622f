package lrudisk

import (
	"context"
	"errors"
	"io"
	"sync"

	"github.com/larder/larder/internal/flight"
	"github.com/larder/larder/internal/verify"
	"github.com/larder/larder/lrudisk/internal/blocksum"
	"github.com/larder/larder/lrudisk/internal/index"
)

const (
	// sumsFileAbove is the length over which a value's list of checksums gets a file. To read
	// a smaller value once costs about as much as to make that file.
	sumsFileAbove = 1 << 20
	// maxSumsBytes bounds the lists in memory. It is enough for 64 GiB of values.
	maxSumsBytes = 4 << 20
)

func hasSumsFile(v index.Value) bool { return v.Summed() && v.Size() > sumsFileAbove }

// sumsCache finds the block checksums of values: in memory, else in the file that
// the commit wrote, else by reading the value once. The files are only hints, so
// nothing is lost with them.
type sumsCache struct {
	finding flight.Group[valueRef, blocksum.List]

	mu    sync.Mutex
	lists map[valueRef]blocksum.List
	size  int
}

// A valueRef names a value of one commit.
type valueRef struct {
	key     string
	version uint64
	i       int
}

// of returns the list of value i of s, which must have a checksum.
func (b *sumsCache) of(s *Snapshot, i int) (blocksum.List, error) {
	if s.size(i) <= blocksum.BlockSize {
		return blocksum.List{s.values()[i].Sum()}, nil
	}
	if s.unkept != nil {
		return s.unkept.spools[i].digest.List(), nil
	}
	ref := valueRef{s.key, s.commit.Version, i}
	list, err := b.finding.Do(context.Background(), ref, func(context.Context, *flight.Load) (blocksum.List, error) {
		return b.find(ref, s)
	})
	if errors.Is(err, ErrClosed) { // perhaps only the snapshot of another caller
		return b.find(ref, s)
	}
	return list, err
}

func (b *sumsCache) find(ref valueRef, s *Snapshot) (blocksum.List, error) {
	b.mu.Lock()
	list := b.lists[ref]
	b.mu.Unlock()
	if list != nil {
		return list, nil
	}
	c, v := s.cache, s.values()[ref.i]
	if hasSumsFile(v) {
		file, _ := readSmallFile(c.dir.FS, c.dir.SumsFile(ref.key, ref.i), int64(blocksum.FileSize(v))) // Decode refuses nil
		list = blocksum.Decode(file, v)
	}
	if list == nil {
		var d blocksum.Digest
		if _, err := io.CopyN(&d, &rawStream{snapshot: s, i: ref.i}, v.Size()); err != nil {
			return nil, err
		}
		if d.Sum != v.Sum() {
			return nil, verify.ErrMismatch
		}
		list = d.List()
		_ = c.gate.do(func() error { return c.store.restoreSums(ref, v, list) }) // it is only a hint
	}
	b.remember(ref, list)
	return list, nil
}

// remember forgets other lists, at random, to make room.
func (b *sumsCache) remember(ref valueRef, list blocksum.List) {
	cost := func(t blocksum.List) int { return 4*len(t) + 200 } // with its key and its share of the map
	b.mu.Lock()
	defer b.mu.Unlock()
	for old, t := range b.lists {
		if b.size+cost(list) <= maxSumsBytes {
			break
		}
		delete(b.lists, old)
		b.size -= cost(t)
	}
	if b.lists == nil {
		b.lists = make(map[valueRef]blocksum.List)
	}
	if b.lists[ref] == nil {
		b.lists[ref] = list
		b.size += cost(list)
	}
}

// writeSums needs the key's lock.
func (s *store) writeSums(key string, i int, v index.Value, list blocksum.List) error {
	return s.writeFile(s.dir.SumsFile(key, i), list.Encode(v), false)
}

// restoreSums writes the missing file of a list, if its value is still current.
func (s *store) restoreSums(ref valueRef, v index.Value, list blocksum.List) error {
	if s.opts.ReadOnly || !hasSumsFile(v) {
		return nil
	}
	lock := s.locks.of(ref.key)
	lock.Lock()
	defer lock.Unlock()
	if e := s.table.peek(ref.key); e.Values == nil || e.Version != ref.version {
		return nil
	}
	if err := s.dir.CheckOwned(); err != nil {
		return err
	}
	return s.writeSums(ref.key, ref.i, v, list)
}
