package main

import (
	"bytes"
	"path/filepath"
	"slices"
	"strings"

	"github.com/akrylysov/pogreb"
	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/bloom"
	"github.com/dgraph-io/badger/v4"
	"go.etcd.io/bbolt"

	"github.com/larder/larder/internal/bench/harness"
	"github.com/larder/larder/lrudisk"
)

// A database is a way to keep small values. None syncs, and each get returns a copy.
type database struct {
	name  string
	set   func(r record, value []byte)
	get   func(r record) []byte
	load  func(records []record, value func() []byte) // if set, a faster way to fill it
	close func()
}

// A record has its key in both forms, so that no database pays to convert it.
type record struct {
	text  string
	bytes []byte
}

var databases = []func(dir string) database{openPacked, openPogreb, openBbolt, openBadger, openPebble}

func openPacked(dir string) database {
	c := harness.Must(lrudisk.Open(subdir(dir, "larder"), lrudisk.Options{MaxBytes: noLimit, Pack: true}))
	return database{
		name: "lrudisk",
		set:  func(r record, value []byte) { harness.Check(c.Set(r.text, value)) },
		get: func(r record) []byte {
			s := harness.Must(c.Get(r.text))
			value := harness.Must(s.Bytes(0))
			harness.Check(s.Close())
			return value
		},
		close: func() { harness.Check(c.Close()) },
	}
}

func openPogreb(dir string) database {
	db := harness.Must(pogreb.Open(subdir(dir, "pogreb"), nil))
	return database{
		name:  "pogreb",
		set:   func(r record, value []byte) { harness.Check(db.Put(r.bytes, value)) },
		get:   func(r record) []byte { return harness.Must(db.Get(r.bytes)) },
		close: func() { harness.Check(db.Close()) },
	}
}

func openBbolt(dir string) database {
	opts := &bbolt.Options{NoSync: true, NoGrowSync: true, NoFreelistSync: true, FreelistType: bbolt.FreelistMapType}
	db := harness.Must(bbolt.Open(filepath.Join(subdir(dir, "bbolt"), "db"), 0o666, opts))
	bucket := []byte("b")
	update := func(f func(*bbolt.Bucket)) {
		harness.Check(db.Update(func(tx *bbolt.Tx) error {
			f(harness.Must(tx.CreateBucketIfNotExists(bucket)))
			return nil
		}))
	}
	return database{
		name: "bbolt",
		set: func(r record, value []byte) {
			update(func(b *bbolt.Bucket) { harness.Check(b.Put(r.bytes, value)) })
		},
		get: func(r record) (value []byte) {
			harness.Check(db.View(func(tx *bbolt.Tx) error {
				value = bytes.Clone(tx.Bucket(bucket).Get(r.bytes))
				return nil
			}))
			return value
		},
		load: func(records []record, value func() []byte) {
			for batch := range slices.Chunk(inKeyOrder(records), 10_000) {
				update(func(b *bbolt.Bucket) {
					for _, r := range batch {
						harness.Check(b.Put(r.bytes, bytes.Clone(value())))
					}
				})
			}
		},
		close: func() { harness.Check(db.Close()) },
	}
}

// blockCache lets pebble keep all that a row reads. Badger, uncompressed, maps its files.
const blockCache = 2 << 30

func openBadger(dir string) database {
	opts := badger.DefaultOptions(subdir(dir, "badger")).WithLogger(nil).WithCompression(0).WithBlockCacheSize(0).WithValueThreshold(1 << 10)
	db := harness.Must(badger.Open(opts))
	return database{
		name: "badger",
		set: func(r record, value []byte) {
			harness.Check(db.Update(func(tx *badger.Txn) error { return tx.Set(r.bytes, value) }))
		},
		get: func(r record) (value []byte) {
			harness.Check(db.View(func(tx *badger.Txn) (err error) {
				value, err = harness.Must(tx.Get(r.bytes)).ValueCopy(nil)
				return err
			}))
			return value
		},
		load: func(records []record, value func() []byte) {
			batch := db.NewWriteBatch()
			for _, r := range inKeyOrder(records) {
				harness.Check(batch.Set(r.bytes, bytes.Clone(value())))
			}
			harness.Check(batch.Flush())
		},
		close: func() { harness.Check(db.Close()) },
	}
}

// openPebble's writes wait in the process, so unlike the others' a kill loses them.
func openPebble(dir string) database {
	opts := &pebble.Options{CacheSize: blockCache, MemTableSize: 64 << 20, Logger: silent{pebble.DefaultLogger}}
	opts.Levels[0].FilterPolicy = bloom.FilterPolicy(10)
	db := harness.Must(pebble.Open(subdir(dir, "pebble"), opts))
	set := func(r record, value []byte) { harness.Check(db.Set(r.bytes, value, pebble.NoSync)) }
	return database{
		name: "pebble",
		set:  set,
		get: func(r record) []byte {
			value, closer, err := db.Get(r.bytes)
			harness.Check(err)
			value = bytes.Clone(value)
			harness.Check(closer.Close())
			return value
		},
		load: func(records []record, value func() []byte) {
			for _, r := range inKeyOrder(records) {
				set(r, value())
			}
			harness.Check(db.Flush())
		},
		close: func() { harness.Check(db.Close()) },
	}
}

type silent struct{ pebble.Logger }

func (silent) Infof(string, ...any) {}

// inKeyOrder is how a tree is loaded fastest, and leaves it in its best shape.
func inKeyOrder(records []record) []record {
	return slices.SortedFunc(slices.Values(records), func(a, b record) int { return strings.Compare(a.text, b.text) })
}
