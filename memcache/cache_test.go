package memcache_test

import (
	"context"
	"fmt"
	"io/fs"
	"maps"
	"math"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/memcache"
)

func TestSetValuesAreFoundUntilRemoved(t *testing.T) {
	c, finalized := openRecorded(t, memcache.Options[int, int]{MaxCost: 100})
	check.OK(t, c.Set(1, 10, 5))
	check.OK(t, c.Set(1, 11, 5)) // in place
	check.OK(t, c.Set(1, 12, 7))
	check.OK(t, c.Set(2, 20, 0))
	finalized.want(t, intCall{1, 10, memcache.Replaced}, intCall{1, 11, memcache.Replaced})
	check.Equal(t, "entries", maps.Collect(c.All()), map[int]int{1: 12, 2: 20})
	check.Equal(t, "hit", has(c, 1), true)
	check.Equal(t, "miss", has(c, 3), false)
	check.Equal(t, "stats", c.Stats(), memcache.Stats{Hits: 1, Misses: 1, Entries: 2, Cost: 7})

	check.OK(t, c.Remove(1))
	check.Is(t, c.Remove(1), memcache.ErrNotFound)
	c.RemoveAll()
	finalized.want(t, intCall{1, 12, memcache.Removed}, intCall{2, 20, memcache.Removed})
	check.Equal(t, "stats", c.Stats(), memcache.Stats{Hits: 1, Misses: 1})
}

func TestBadSettingsAreRefusedByName(t *testing.T) {
	for name, opts := range map[string]memcache.Options[int, int]{
		"MaxCost": {MaxCost: -1}, "MaxEntries": {MaxEntries: -1}, "TTL": {TTL: -1}, "IdleTTL": {IdleTTL: -1},
		"TTLFunc": {TTL: 1, TTLFunc: func(int, int) time.Duration { return 1 }},
	} {
		_, err := memcache.New(opts)
		check.Is(t, err, memcache.ErrInvalid)
		if !strings.Contains(fmt.Sprint(err), "Options."+name) {
			t.Errorf("error %q does not name %s", err, name)
		}
	}
}

// keyedCalls returns the errors of all the methods that take a key.
func keyedCalls(c *memcache.Cache[float64, int], key float64) []error {
	_, setErr := c.SetAndRetain(key, 1, 1)
	_, getErr := c.GetAndRetain(key)
	_, loadErr := c.GetOrLoad(context.Background(), key, func(context.Context) (int, int64, error) { return 1, 1, nil })
	_, _, absentErr := c.SetIfAbsent(key, 1, 1)
	_, _, computeErr := c.Compute(key, func(int, bool) (int, memcache.Op) { return 1, memcache.Store })
	return []error{absentErr, computeErr, c.SetEntry(memcache.Entry[float64, int]{Key: key}), setErr, getErr, loadErr, c.Set(key, 1, 1), c.Remove(key), c.SetTTL(key, time.Second)}
}

func TestInvalidArgumentsChangeNothing(t *testing.T) {
	c, finalized := openRecorded(t, memcache.Options[float64, int]{})
	check.OK(t, c.Set(1, 10, 1))
	_, retainErr := c.SetAndRetain(1, 11, -1)
	_, loadErr := c.GetOrLoad(t.Context(), 1, nil)
	for _, err := range append(keyedCalls(c, math.NaN()), retainErr, loadErr,
		c.Set(1, 11, -1), c.SetTTL(1, -1), c.SetLimits(-1, 0), c.SetLimits(0, -1), memcache.Ref[int]{}.Release()) {
		check.Is(t, err, memcache.ErrInvalid, fs.ErrInvalid, syscall.EINVAL)
	}
	check.Equal(t, "entries", maps.Collect(c.All()), map[float64]int{1: 10})
	check.Equal(t, "value of a zero Ref", memcache.Ref[int]{}.Value(), 0)
	finalized.want(t)
}

func TestErrorsNameTheOperationAndKey(t *testing.T) {
	c := open(t, memcache.Options[string, int]{})
	_, err := c.GetAndRetain("a\nb")
	check.Is(t, err, memcache.ErrNotFound, fs.ErrNotExist, syscall.ENOENT)
	check.Equal(t, "message", err.Error(), `memcache: GetAndRetain "a\nb": not found`)
	check.Equal(t, "message", c.Set("k", 1, -2).Error(), `memcache: Set "k": invalid argument: the cost is negative (-2)`)
}

func TestIncomparableKeyPanicsHarmlessly(t *testing.T) {
	c := open(t, memcache.Options[any, int]{})
	if panicOf(func() { _ = c.Set([]int{}, 1, 1) }) == nil {
		t.Error("a slice was taken as a key")
	}
	check.OK(t, c.Set("fine", 1, 1))
}

func panicOf(f func()) (p any) {
	defer func() { p = recover() }()
	f()
	return nil
}

func TestClosedCacheRefusesCallsAndFinalizesOnRelease(t *testing.T) {
	c, finalized := openRecorded(t, memcache.Options[float64, int]{})
	check.OK(t, c.Set(1, 10, 1))
	ref := check.Must(c.SetAndRetain(2, 20, 1))
	check.OK(t, c.Close())
	check.OK(t, c.Close())
	finalized.want(t, call[float64, int]{1, 10, memcache.Closed})

	for _, err := range append(keyedCalls(c, 2), c.SetLimits(1, 1)) {
		check.Is(t, err, memcache.ErrClosed, fs.ErrClosed)
	}
	c.RemoveAll()
	check.Equal(t, "found", has(c, 2), false)
	check.Equal(t, "Len", c.Len(), 0)
	finalized.want(t)

	check.OK(t, ref.Release())
	finalized.want(t, call[float64, int]{2, 20, memcache.Closed})
}

func TestAllRetainsWhatItYields(t *testing.T) {
	c, finalized := openRecorded(t, memcache.Options[int, int]{})
	check.OK(t, c.Set(1, 10, 1))
	for key := range c.All() {
		check.OK(t, c.Remove(key))
		finalized.want(t)
	}
	finalized.want(t, intCall{1, 10, memcache.Removed})

	fill(t, c, 0, 2)
	for range c.All() {
		break
	}
	check.Equal(t, "panic", panicOf(func() {
		for range c.All() {
			panic("in the loop")
		}
	}), "in the loop")
	c.RemoveAll()
	check.Equal(t, "finalized after loops that ended early", len(finalized.take()), 2)
}

func TestAllYieldsLastingKeysOnceWithTheirCurrentValues(t *testing.T) {
	const n = 40
	c := open(t, memcache.Options[int, int]{MaxEntries: math.MaxInt})
	fill(t, c, 0, n)
	seen, round := make([]int, n), 0
	for key, value := range c.All() {
		if key >= n {
			continue
		}
		seen[key]++
		check.Equal(t, "value", value, key+round)
		round++
		fill(t, c, n*round, n*round+n) // resizes the table
		for k := range n {
			check.OK(t, c.Set(k, k+round, int64(round)))
		}
	}
	for key, times := range seen {
		check.Equal(t, fmt.Sprint("times key ", key, " was yielded"), times, 1)
	}
}

func TestReasonsPrintTheirNames(t *testing.T) {
	check.Equal(t, "names", fmt.Sprint(memcache.Evicted, memcache.Expired, memcache.Removed, memcache.Replaced, memcache.Closed, memcache.Reason(0), memcache.Reason(6)),
		"evicted expired removed replaced closed Reason(0) Reason(6)")
}
