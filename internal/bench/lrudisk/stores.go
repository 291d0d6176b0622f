package main

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strconv"

	"github.com/peterbourgon/diskv/v3"
	"github.com/rogpeppe/go-internal/cache"

	"github.com/larder/larder/internal/bench/harness"
	"github.com/larder/larder/internal/bench/interop/okhttp"
	"github.com/larder/larder/lrudisk"
)

const noLimit = 1 << 40

// A store is a way to keep values in files.
type store struct {
	name    string
	set     func(key string, value []byte)
	get     func(key string) []byte        // in a new slice
	getInto func(key string, value []byte) // in the caller's, which has the value's length
	close   func()
}

// keyOf has the form of OkHttp's keys, and matches Driver.java.
func keyOf(n int) string { return fmt.Sprintf("%032x", n) }

func subdir(dir, name string) string {
	dir = filepath.Join(dir, name)
	harness.Check(os.MkdirAll(dir, 0o777))
	return dir
}

func readAndClose(r io.Reader, c io.Closer, value []byte) {
	harness.Must(io.ReadFull(r, value))
	harness.Check(c.Close())
}

func readFileInto(path string, value []byte) {
	f := harness.Must(os.Open(path))
	readAndClose(f, f, value)
}

func openLarder(dir string) store {
	c := harness.Must(lrudisk.Open(subdir(dir, "larder"), lrudisk.Options{MaxBytes: noLimit}))
	return store{
		name: "lrudisk",
		set:  func(key string, value []byte) { harness.Check(c.Set(key, value)) },
		get: func(key string) []byte {
			s := harness.Must(c.Get(key))
			defer func() { harness.Check(s.Close()) }()
			return harness.Must(s.Bytes(0))
		},
		getInto: func(key string, value []byte) {
			s := harness.Must(c.Get(key))
			readAndClose(s.Reader(0), s, value)
		},
		close: func() { harness.Check(c.Close()) },
	}
}

func openBare(dir string) store {
	prefix := subdir(dir, "bare") + string(filepath.Separator)
	return store{
		name: "bare files",
		set: func(key string, value []byte) {
			harness.Check(os.WriteFile(prefix+key+".tmp", value, 0o666))
			harness.Check(os.Rename(prefix+key+".tmp", prefix+key))
		},
		get:     func(key string) []byte { return harness.Must(os.ReadFile(prefix + key)) },
		getInto: func(key string, value []byte) { readFileInto(prefix+key, value) },
	}
}

func openDiskv(dir string) store {
	d := diskv.New(diskv.Options{BasePath: subdir(dir, "diskv"), TempDir: subdir(dir, "diskv-tmp")})
	return store{
		name: "diskv",
		set:  func(key string, value []byte) { harness.Check(d.Write(key, value)) },
		get:  func(key string) []byte { return harness.Must(d.Read(key)) },
		getInto: func(key string, value []byte) {
			stream := harness.Must(d.ReadStream(key, true))
			harness.Must(io.ReadFull(stream, value))
			// It closes its file when it is read to the end, and only then.
			harness.Must(io.Copy(io.Discard, stream))
		},
	}
}

// openGoInternal reads by GetFile, which is faster than GetBytes since it does
// not verify.
func openGoInternal(dir string) store {
	c := harness.Must(cache.Open(subdir(dir, "go-internal")))
	id := func(key string) (id cache.ActionID) {
		copy(id[:], key)
		id[0] = id[len(id)-1] ^ id[len(id)-2]<<4 // it spreads files over folders by the first byte
		return id
	}
	path := func(key string) string {
		path, _, err := c.GetFile(id(key))
		harness.Check(err)
		return path
	}
	return store{
		name:    "go-internal",
		set:     func(key string, value []byte) { harness.Check(c.PutBytes(id(key), value)) },
		get:     func(key string) []byte { return harness.Must(os.ReadFile(path(key))) },
		getInto: func(key string, value []byte) { readFileInto(path(key), value) },
	}
}

// A jvm times OkHttp from the inside.
type jvm struct{ *okhttp.JVM }

func startJVM(dir string) jvm { return jvm{harness.Must(okhttp.Start(dir))} }

func (j jvm) figure(command string, args ...any) float64 {
	return harness.Must(strconv.ParseFloat(harness.Must(j.Call(command, args...)), 64))
}

func (j jvm) open(dir string, valueCount int) (nanoseconds float64) {
	return j.figure("open", dir, 0, valueCount, int64(noLimit))
}

func (j jvm) close() { harness.Must(j.Call("close")) }
