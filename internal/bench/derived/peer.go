package main

import (
	"bytes"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"io"
	"os"
	"path/filepath"
	"strconv"

	"github.com/rogpeppe/go-internal/cache"

	"github.com/larder/larder/derived"
	"github.com/larder/larder/internal/bench/harness"
)

// A client saves and reads numbered objects. Each has other content, so none is shared.
type client struct {
	name  string
	save  func(i int, data []byte)
	read  func(i int) []byte // verified, into a new slice
	close func()
}

func clients(dir string) []client {
	ours := open(filepath.Join(dir, "larder"))
	peerDir := filepath.Join(dir, "peer")
	harness.Check(os.Mkdir(peerDir, 0o777))
	peer := harness.Must(cache.Open(peerDir))
	action := func(i int) cache.ActionID { return sha256.Sum256([]byte(strconv.Itoa(i))) }
	return []client{{
		name: "larder",
		save: func(i int, data []byte) {
			harness.Must(ours.Save(ctx, strconv.Itoa(i), bytes.NewReader(data), derived.SaveOptions{}))
		},
		read: func(i int) []byte {
			h := harness.Must(ours.Get(ctx, strconv.Itoa(i), nil))
			data := make([]byte, h.Size)
			harness.Must(io.ReadFull(h, data))
			harness.Check(h.Close())
			return data
		},
		close: closer(ours),
	}, {
		name: "go-internal/cache",
		save: func(i int, data []byte) {
			_, _, err := peer.Put(action(i), bytes.NewReader(data))
			harness.Check(err)
		},
		read: func(i int) []byte {
			data, _, err := peer.GetBytes(action(i))
			harness.Check(err)
			return data
		},
	}}
}

// saver returns a function that saves n objects that c has not seen.
func saver(c client, size, n int) func() {
	data, next := make([]byte, size), 0
	harness.Must(rand.Read(data))
	return func() {
		for range n {
			binary.BigEndian.PutUint64(data, uint64(next))
			c.save(next, data)
			next++
		}
	}
}

func peerRow(name string, n int, work func(client) func()) harness.Row {
	return harness.Row{
		Name: name, Unit: "µs", Goal: "at least 1×", Rounds: 7,
		Prepare: func(dir string) (contenders []harness.Contender) {
			for _, c := range clients(dir) {
				work := work(c)
				contenders = append(contenders, harness.Contender{
					Name: c.name, Close: c.close, Measure: func() float64 { return harness.PerOp(n, work) / 1e3 },
				})
			}
			return contenders
		},
	}
}

func saveRow(label string, size, n int) harness.Row {
	return peerRow("Save "+label, n, func(c client) func() { return saver(c, size, n) })
}

func readRow(label string, size, n int) harness.Row {
	return peerRow("Verified read of "+label, n, func(c client) func() {
		saver(c, size, n)()
		return func() {
			for i := range n {
				if binary.BigEndian.Uint64(c.read(i)) != uint64(i) {
					panic(c.name + " returned another object")
				}
			}
		}
	})
}
