package main

import (
	"os"
	"path/filepath"

	"github.com/larder/larder/internal/bench/harness"
)

// setHashes times all the compaction that the Sets bring about, and then also a
// Flush, which compacts the rest and syncs. Nothing of pogreb's is synced.
func setHashes(dir string) []harness.Contender {
	afresh := func(work func(dir string) (close func() error)) func() float64 {
		return func() float64 {
			dir := filepath.Join(dir, "turn")
			var close func() error
			figure := harness.PerOp(million, func() { close = work(dir) })
			harness.Check(close())
			harness.Check(os.RemoveAll(dir))
			return figure
		}
	}
	larder := func(flush bool) func() float64 {
		return afresh(func(dir string) func() error {
			c := newCache[hash, uint32](dir)
			fillHashes(c, 0, million)
			if flush {
				harness.Check(c.Flush())
			}
			return c.Close
		})
	}
	return []harness.Contender{
		{Name: "larder", Measure: larder(false)},
		{Name: "pogreb", Measure: afresh(func(dir string) func() error {
			db := openPogreb(dir)
			fillPogreb(db, million)
			return db.Close
		})},
		{Name: "larder with Flush", Measure: larder(true)},
	}
}

func fileSize(dir string) []harness.Contender {
	perEntry := func(name string, flush bool) harness.Contender {
		dir := filepath.Join(dir, name)
		savedHashes(dir, million, flush)
		_, size := usage(dir)
		return constant(name, float64(size)/million)
	}
	return []harness.Contender{perEntry("flushed", true), constant("keys and values", 20+4), perEntry("never flushed", false)}
}
