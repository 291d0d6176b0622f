package memcache_test

import (
	"context"
	"encoding/gob"
	"errors"
	"expvar"
	"fmt"
	"io"
	"log"
	"os"
	"time"

	"github.com/larder/larder/memcache"
)

// A service reads users through a cache, in front of a database.
func ExampleLoader() {
	database := map[int]string{1: "Ada", 2: "Grace"}

	cache, err := memcache.New(memcache.Options[int, string]{MaxEntries: 100_000, TTL: time.Hour})
	if err != nil {
		log.Fatal(err)
	}
	users, err := memcache.NewLoader(cache, memcache.LoaderOptions[int, string]{
		LoadMany: func(_ context.Context, ids []int) (map[int]string, error) {
			fmt.Println("query", ids)
			rows := map[int]string{}
			for _, id := range ids {
				if name, ok := database[id]; ok {
					rows[id] = name
				}
			}
			return rows, nil
		},
		RefreshAfter: 5 * time.Minute, // a user in demand never waits for the database
		NotFoundTTL:  time.Minute,     // nor does an unknown ID reach it each time
		Timeout:      3 * time.Second,
	})
	if err != nil {
		log.Fatal(err)
	}

	ctx := context.Background()
	fmt.Println(users.Get(ctx, 1))
	fmt.Println(users.GetMany(ctx, []int{1, 2, 3}))
	_, err = users.Get(ctx, 3)
	fmt.Println("unknown:", errors.Is(err, memcache.ErrNotFound))

	// After a write, remove the key. It does not matter whether the cache had it.
	database[3] = "Edsger"
	_ = cache.Remove(3)
	fmt.Println(users.Get(ctx, 3))
	// Output:
	// query [1]
	// Ada <nil>
	// query [2 3]
	// map[1:Ada 2:Grace] <nil>
	// unknown: true
	// query [3]
	// Edsger <nil>
}

// A warm restart: one process saves its entries in a file, and the next reads them
// back with their costs and deadlines.
func ExampleCache_Entries() {
	opts := memcache.Options[string, string]{MaxEntries: 1000, TTL: time.Hour}
	save := func(c *memcache.Cache[string, string], w io.Writer) error {
		encoder := gob.NewEncoder(w)
		for e := range c.Entries() {
			if err := encoder.Encode(e); err != nil {
				return err
			}
		}
		return nil
	}
	restore := func(c *memcache.Cache[string, string], r io.Reader) error {
		decoder := gob.NewDecoder(r)
		for {
			var e memcache.Entry[string, string]
			if err := decoder.Decode(&e); errors.Is(err, io.EOF) {
				return nil
			} else if err != nil {
				return err
			}
			if err := c.SetEntry(e); err != nil {
				return err
			}
		}
	}

	before, err := memcache.New(opts)
	if err != nil {
		log.Fatal(err)
	}
	file, err := os.CreateTemp("", "pages")
	if err != nil {
		log.Fatal(err)
	}
	if err := errors.Join(before.Set("/", "home", 1), save(before, file), file.Close()); err != nil {
		log.Fatal(err)
	}

	after, err := memcache.New(opts)
	if err != nil {
		log.Fatal(err)
	}
	file, err = os.Open(file.Name())
	if err != nil {
		log.Fatal(err)
	}
	if err := errors.Join(restore(after, file), file.Close(), os.Remove(file.Name())); err != nil {
		log.Fatal(err)
	}
	e, _ := after.Peek("/")
	fmt.Println(e.Value, time.Until(e.Expires).Round(time.Hour))
	// Output: home 1h0m0s
}

// The statistics appear as JSON under /debug/vars.
func ExampleCache_Stats_expvar() {
	cache, err := memcache.New(memcache.Options[string, int]{MaxEntries: 1000})
	if err != nil {
		log.Fatal(err)
	}
	stats := expvar.Func(func() any { return cache.Stats() })
	if expvar.Get("sessions") == nil { // a name may be published only once
		expvar.Publish("sessions", stats)
	}

	cache.Get("nobody")
	fmt.Println(stats)
	// Output: {"Hits":0,"Misses":1,"Evictions":0,"Expirations":0,"Entries":0,"Cost":0,"Retained":0}
}

// Counting requests for each client, with no lock of one's own.
func ExampleCache_Compute() {
	requests, err := memcache.New(memcache.Options[string, int]{MaxEntries: 10_000, IdleTTL: time.Minute})
	if err != nil {
		log.Fatal(err)
	}
	for range 2 {
		fmt.Println(requests.Compute("192.0.2.1", func(count int, _ bool) (int, memcache.Op) {
			return count + 1, memcache.Store
		}))
	}
	// Output:
	// 1 true <nil>
	// 2 true <nil>
}
