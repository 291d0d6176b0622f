package memcache_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"

	"github.com/larder/larder/memcache"
)

func Example() {
	pages, err := memcache.New(memcache.Options[string, string]{MaxCost: 64 << 20})
	if err != nil {
		log.Fatal(err)
	}

	page := "<h1>Hello</h1>"
	if err := pages.Set("/index.html", page, int64(len(page))); err != nil {
		log.Fatal(err)
	}
	fmt.Println(pages.Get("/index.html"))
	fmt.Printf("%+v\n", pages.Stats())
	// Output:
	// <h1>Hello</h1> true
	// {Hits:1 Misses:0 Evictions:0 Expirations:0 Entries:1 Cost:14 Retained:0}
}

// A cache of open files, none of which is closed while it is being read.
func ExampleCache_GetOrLoad() {
	files, err := memcache.New(memcache.Options[string, *os.File]{
		MaxEntries: 100,
		Finalize: func(name string, f *os.File, why memcache.Reason) {
			fmt.Println(name, why, f.Close())
		},
	})
	if err != nil {
		log.Fatal(err)
	}

	readStart := func(ctx context.Context, name string) (string, error) {
		ref, err := files.GetOrLoad(ctx, name, func(context.Context) (*os.File, int64, error) {
			fmt.Println(name, "opened")
			f, err := os.Open(name)
			return f, 1, err
		})
		if err != nil {
			return "", err
		}
		start := make([]byte, 19)
		_, err = ref.Value().ReadAt(start, 0)
		return string(start), errors.Join(err, ref.Release())
	}
	for range 2 {
		fmt.Println(readStart(context.Background(), "doc.go"))
	}
	if err := files.Close(); err != nil {
		log.Fatal(err)
	}
	// Output:
	// doc.go opened
	// // Package memcache <nil>
	// // Package memcache <nil>
	// doc.go closed <nil>
}

// A removed key is gone at once, but its value lasts as long as the reference.
func ExampleCache_SetAndRetain() {
	buffers, err := memcache.New(memcache.Options[int, []byte]{
		MaxCost: 1 << 20,
		Finalize: func(id int, buf []byte, why memcache.Reason) {
			clear(buf)
			fmt.Println("buffer", id, "wiped:", why)
		},
	})
	if err != nil {
		log.Fatal(err)
	}

	ref, err := buffers.SetAndRetain(7, []byte("secret"), 6)
	if err != nil {
		log.Fatal(err)
	}
	if err := buffers.Remove(7); err != nil {
		log.Fatal(err)
	}
	_, err = buffers.GetAndRetain(7)
	fmt.Println(err)
	fmt.Printf("still readable: %s\n", ref.Value())

	fmt.Println("first release:", ref.Release())
	fmt.Println("second release:", ref.Release())
	// Output:
	// memcache: GetAndRetain "7": not found
	// still readable: secret
	// buffer 7 wiped: removed
	// first release: <nil>
	// second release: memcache: Release: not found: the Ref was already released
}

func ExampleCache_SetLimits() {
	squares, err := memcache.New(memcache.Options[int, int]{MaxEntries: 1000})
	if err != nil {
		log.Fatal(err)
	}
	for n := range 5000 {
		if err := squares.Set(n, n*n, 1); err != nil {
			log.Fatal(err)
		}
	}
	fmt.Println(squares.Len())

	if err := squares.SetLimits(0, 10); err != nil {
		log.Fatal(err)
	}
	fmt.Println(squares.Len())
	// Output:
	// 1000
	// 10
}
