package main

import (
	"encoding/binary"
	"fmt"
	"io/fs"
	"log"
	"math/rand/v2"
	"path/filepath"

	"github.com/larder/larder/internal/bench/harness"
	"github.com/larder/larder/metacache"
)

// A hash stands for a git object's name. Its value is the number it was made from.
type hash = [20]byte

func hashOf(i int) (h hash) {
	rng := rand.NewPCG(uint64(i), 1)
	binary.LittleEndian.PutUint64(h[:], rng.Uint64())
	binary.LittleEndian.PutUint64(h[8:], rng.Uint64())
	binary.LittleEndian.PutUint32(h[16:], uint32(i))
	return h
}

func numberOf(h *hash) uint32 { return binary.LittleEndian.Uint32(h[16:]) }

// shuffled returns the first n keys, in an order unlike that of their writing.
func shuffled[K any](n int, keyOf func(int) K) []K {
	keys := make([]K, n)
	for i, j := range rand.New(rand.NewPCG(2, 3)).Perm(n) {
		keys[i] = keyOf(j)
	}
	return keys
}

// A fileInfo is what a linter might keep about a source file.
type fileInfo struct {
	Size, ModTime int64
	Mode, Lines   uint32
}

func pathOf(i int) string {
	return fmt.Sprintf("/home/dev/src/project/module%02d/internal/package%03d/source_file_%d.go", i%37, i/37%811, i)
}

func infoOf(path string) fileInfo { return fileInfo{int64(len(path)), 1 << 60, 0o644, 100} }

// packInfo and unpackInfo give peers the encoding that metacache uses.
func packInfo(dst []byte, info fileInfo) []byte {
	le := binary.LittleEndian
	dst = le.AppendUint64(le.AppendUint64(dst, uint64(info.Size)), uint64(info.ModTime))
	return le.AppendUint32(le.AppendUint32(dst, info.Mode), info.Lines)
}

func unpackInfo(data []byte) fileInfo {
	le := binary.LittleEndian
	return fileInfo{int64(le.Uint64(data)), int64(le.Uint64(data[8:])), le.Uint32(data[16:]), le.Uint32(data[20:])}
}

func newCache[K, V any](dir string) *metacache.Cache[K, V] {
	return metacache.New[K, V]("bench", metacache.Fixed("1"), metacache.Options{Dir: dir})
}

// fillHashes sets the keys from, from+1, ... to-1.
func fillHashes(c *metacache.Cache[hash, uint32], from, to int) {
	for i := from; i < to; i++ {
		c.Set(hashOf(i), uint32(i))
	}
	harness.Check(c.Err())
}

// savedHashes returns a cache of n entries that has yet to open its files.
func savedHashes(dir string, n int, flush bool) *metacache.Cache[hash, uint32] {
	c := newCache[hash, uint32](dir)
	fillHashes(c, 0, n)
	if flush {
		harness.Check(c.Flush())
	}
	harness.Check(c.Close())
	return newCache[hash, uint32](dir)
}

func closer(close func() error) func() { return func() { harness.Check(close()) } }

func constant(name string, figure float64) harness.Contender {
	return harness.Contender{Name: name, Measure: func() float64 { return figure }}
}

func expect(ok bool) {
	if !ok {
		log.Panic("wrong value")
	}
}

// usage returns the number and the size of the files under dir.
func usage(dir string) (files int, size int64) {
	harness.Check(filepath.WalkDir(dir, func(_ string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			files, size = files+1, size+harness.Must(entry.Info()).Size()
		}
		return err
	}))
	return files, size
}
