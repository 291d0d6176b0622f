package main

import (
	"crypto/md5"
	"flag"
	"fmt"
	"io/fs"
	"log"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"

	"github.com/larder/larder/internal/bench/harness"
)

var keep = flag.String("keep", "", "keep the filled databases of the Pack Get rows in this `folder`, and use them again")

var peers = flag.Int("peers", len(databases)-1, "compare Pack with only the first `n` of pogreb, bbolt, badger and pebble")

const tiny = 200

func packedRows() []harness.Row {
	const getGoal, setGoal = "the fastest", "2× pogreb, and the fastest that survives a kill"
	return []harness.Row{
		{Name: "Pack: Get 200 B among 100,000", Unit: "µs", Goal: getGoal, Prepare: prepareGets(tiny, 100_000)},
		{Name: "Pack: Get 4 KiB among 100,000", Unit: "µs", Goal: getGoal, Prepare: prepareGets(small, 100_000)},
		{Name: "Pack: Get 200 B among 1M", Unit: "µs", Goal: getGoal, Prepare: prepareGets(tiny, entries)},
		{Name: "Pack: Get 4 KiB among 1M", Unit: "µs", Goal: getGoal, Prepare: prepareGets(small, entries)},
		{Name: "Pack: Set 200 B", Unit: "µs", Goal: setGoal, Prepare: prepareSets(tiny, 20_000)},
		{Name: "Pack: Set 4 KiB", Unit: "µs", Goal: setGoal, Prepare: prepareSets(small, 10_000)},
		diskRow(small, "32-digit keys", hashedKey),
		diskRow(tiny, "32-digit keys", hashedKey),
		diskRow(20, "32-digit keys", hashedKey),
		diskRow(20, "keys like key-0000001", func(n int) string { return fmt.Sprintf("key-%07d", n) }),
	}
}

// hashedKey has 32 characters, as OkHttp's keys do.
func hashedKey(n int) string { return fmt.Sprintf("%x", md5.Sum([]byte(keyOf(n)))) }

func newRecord(key string) record { return record{key, []byte(key)} }

func recordRange(first, count int) []record {
	records := make([]record, count)
	for i := range records {
		records[i] = newRecord(hashedKey(first + i))
	}
	return records
}

// randomValues returns values that do not compress. Each is valid for good.
func randomValues(size int) func() []byte {
	pool := make([]byte, 1<<20)
	harness.Must(rand.NewChaCha8([32]byte{}).Read(pool))
	at := 0
	return func() []byte {
		at = (at + size + 1) % (len(pool) - size)
		return pool[at : at+size]
	}
}

func (d database) setAll(records []record, value func() []byte) {
	for _, r := range records {
		d.set(r, value())
	}
}

// openFilled fills the database unless an earlier run has.
func openFilled(open func(string) database, dir string, size, count int) database {
	d := open(dir)
	done := filepath.Join(dir, d.name+".filled")
	if _, err := os.Stat(done); err == nil {
		return d
	}
	if d.load == nil {
		d.load = d.setAll
	}
	d.load(recordRange(0, count), randomValues(size))
	d.close()
	harness.Check(os.WriteFile(done, nil, 0o666))
	return open(dir)
}

// prepareGets reads 100,000 keys, picked at random, in each turn. They are read
// once beforehand, so that they are in memory.
func prepareGets(size, count int) func(dir string) []harness.Contender {
	return func(dir string) (all []harness.Contender) {
		if *keep != "" {
			dir = subdir(*keep, fmt.Sprint(size, "x", count))
		}
		rng, sample := rand.New(rand.NewPCG(1, 2)), make([]record, 100_000)
		for i := range sample {
			sample[i] = newRecord(hashedKey(rng.IntN(count)))
		}
		for _, open := range databases[:*peers+1] {
			d := openFilled(open, dir, size, count)
			readAll := func() {
				for _, r := range sample {
					if got := len(d.get(r)); got != size {
						log.Panicf("%s returned %d bytes, want %d", d.name, got, size)
					}
				}
			}
			readAll()
			all = append(all, harness.Contender{Name: d.name, Close: d.close, Measure: func() float64 {
				return harness.PerOp(len(sample), readAll) / microsecond
			}})
		}
		return all
	}
}

func prepareSets(size, count int) func(dir string) []harness.Contender {
	return func(dir string) (all []harness.Contender) {
		for _, open := range databases[:*peers+1] {
			d, first, value := open(dir), 0, randomValues(size)
			all = append(all, harness.Contender{Name: d.name, Close: d.close, Measure: func() float64 {
				records := recordRange(first, count)
				first += count
				return harness.PerOp(count, func() { d.setAll(records, value) }) / microsecond
			}})
		}
		return all
	}
}

// diskRow measures while the database is still open.
func diskRow(size int, keys string, key func(int) string) harness.Row {
	const count = 100_000
	name := fmt.Sprintf("Pack: disk for 100,000 new values of %d B with %s, over keys and values", size, keys)
	return harness.Row{Name: name, Unit: "×", Goal: "1.5", Rounds: 1, Prepare: func(dir string) (all []harness.Contender) {
		for i, open := range databases[:2] {
			own := subdir(dir, strconv.Itoa(i))
			d, value := open(own), randomValues(size)
			all = append(all, harness.Contender{Name: d.name, Close: d.close, Measure: func() float64 {
				for n := range count {
					d.set(newRecord(key(n)), value())
				}
				return diskUsage(own) / float64(count*(size+len(key(0))))
			}})
		}
		return all
	}}
}

// diskUsage counts each file in whole blocks of 4 KiB.
func diskUsage(dir string) (total float64) {
	_ = filepath.WalkDir(dir, func(_ string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return nil
		}
		if info, err := entry.Info(); err == nil { // or else it has just been deleted
			total += float64((info.Size() + 4095) / 4096 * 4096)
		}
		return nil
	})
	return total
}
