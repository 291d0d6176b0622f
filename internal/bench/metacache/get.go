package main

import (
	"bytes"
	"encoding/binary"
	"path/filepath"
	"slices"
	"testing"

	"github.com/akrylysov/pogreb"
	bolt "go.etcd.io/bbolt"

	"github.com/larder/larder/internal/bench/harness"
	"github.com/larder/larder/metacache"
)

func readHashes(c *metacache.Cache[hash, uint32], keys []hash) {
	for i := range keys {
		n, ok := c.Get(keys[i])
		expect(ok && n == numberOf(&keys[i]))
	}
}

func larderReader(name string, c *metacache.Cache[hash, uint32], keys []hash) harness.Contender {
	return harness.Contender{Name: name, Close: closer(c.Close), Measure: func() float64 {
		return harness.PerOp(len(keys), func() { readHashes(c, keys) })
	}}
}

// openPogreb uses the defaults, which are its fastest: mapped, and never synced.
func openPogreb(dir string) *pogreb.DB {
	return harness.Must(pogreb.Open(filepath.Join(dir, "pogreb"), nil))
}

func fillPogreb(db *pogreb.DB, n int) {
	var h hash
	for i := range n {
		h = hashOf(i)
		harness.Check(db.Put(h[:], h[16:]))
	}
}

func pogrebReader(dir string, keys []hash) harness.Contender {
	db := openPogreb(dir)
	fillPogreb(db, len(keys))
	return harness.Contender{Name: "pogreb", Close: closer(db.Close), Measure: func() float64 {
		return harness.PerOp(len(keys), func() {
			for i := range keys {
				expect(binary.LittleEndian.Uint32(harness.Must(db.Get(keys[i][:]))) == numberOf(&keys[i]))
			}
		})
	}}
}

// boltReader reads full pages, in one transaction.
func boltReader(dir string, keys []hash) harness.Contender {
	name := []byte("bench")
	db := harness.Must(bolt.Open(filepath.Join(dir, "bbolt"), 0o666, &bolt.Options{NoSync: true}))
	harness.Check(db.Update(func(tx *bolt.Tx) error {
		bucket := harness.Must(tx.CreateBucket(name))
		bucket.FillPercent = 1
		sorted := slices.SortedFunc(slices.Values(keys), func(a, b hash) int { return bytes.Compare(a[:], b[:]) })
		for i := range sorted {
			harness.Check(bucket.Put(sorted[i][:], sorted[i][16:]))
		}
		return nil
	}))
	read := func(tx *bolt.Tx) error {
		bucket := tx.Bucket(name)
		for i := range keys {
			expect(binary.LittleEndian.Uint32(bucket.Get(keys[i][:])) == numberOf(&keys[i]))
		}
		return nil
	}
	return harness.Contender{Name: "bbolt", Close: closer(db.Close), Measure: func() float64 {
		return harness.PerOp(len(keys), func() { harness.Check(db.View(read)) })
	}}
}

func getHashes(dir string) []harness.Contender {
	keys := shuffled(million, hashOf)
	cold := filepath.Join(dir, "cold")
	savedHashes(cold, million, false)
	return []harness.Contender{
		larderReader("larder", savedHashes(filepath.Join(dir, "flushed"), million, true), keys),
		pogrebReader(dir, keys),
		boltReader(dir, keys),
		larderReader("larder never flushed", savedHashes(filepath.Join(dir, "unflushed"), million, false), keys),
		{Name: "larder never flushed, opened for each turn and read-only", Measure: func() float64 {
			c := metacache.New[hash, uint32]("bench", metacache.Fixed("1"), metacache.Options{Dir: cold, ReadOnly: true})
			defer closer(c.Close)()
			return harness.PerOp(million, func() { readHashes(c, keys) })
		}},
	}
}

func getAllocations(dir string) []harness.Contender {
	const n = 100_000
	c, keys := savedHashes(dir, n, false), shuffled(n, hashOf)
	return []harness.Contender{{Name: "larder", Close: closer(c.Close), Measure: func() float64 {
		return testing.AllocsPerRun(1, func() { readHashes(c, keys) }) / n
	}}}
}

func getInParallel(dir string) []harness.Contender {
	c, keys := savedHashes(dir, million, true), shuffled(million, hashOf)
	readers := func(n int) func() float64 {
		return func() float64 {
			return harness.Parallel(n, million, func(thread int) {
				// Readers in step would warm the processor's cache for each other.
				readHashes(c, keys[thread*million/n:])
				readHashes(c, keys[:thread*million/n])
			})
		}
	}
	return []harness.Contender{{Name: "two", Measure: readers(2), Close: closer(c.Close)}, {Name: "one", Measure: readers(1)}}
}

func getPaths(dir string) []harness.Contender {
	c, db := newCache[string, fileInfo](dir), openPogreb(dir)
	for i := range million {
		path := pathOf(i)
		c.Set(path, infoOf(path))
		harness.Check(db.Put([]byte(path), packInfo(nil, infoOf(path))))
	}
	harness.Check(c.Flush())
	paths := shuffled(million, pathOf)
	asBytes := shuffled(million, func(i int) []byte { return []byte(pathOf(i)) })
	return []harness.Contender{
		{Name: "larder", Close: closer(c.Close), Measure: func() float64 {
			return harness.PerOp(million, func() {
				for _, path := range paths {
					info, _ := c.Get(path)
					expect(info.Size == int64(len(path)))
				}
			})
		}},
		{Name: "pogreb", Close: closer(db.Close), Measure: func() float64 {
			return harness.PerOp(million, func() {
				for _, path := range asBytes {
					expect(unpackInfo(harness.Must(db.Get(path))).Size == int64(len(path)))
				}
			})
		}},
	}
}
