package memcache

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
)

func TestSetGetRemove(t *testing.T) {
	c, finalized := openRecorded(t, Options[int, int]{MaxCost: 100})
	ok(t, c.Set(1, 10, 5))
	ok(t, c.Set(1, 11, 5)) // in place
	ok(t, c.Set(1, 12, 7))
	ok(t, c.Set(2, 20, 0))
	finalized.want(t, intCall{1, 10, Replaced}, intCall{1, 11, Replaced})
	same(t, "entries", maps.Collect(c.All()), map[int]int{1: 12, 2: 20})
	same(t, "hit", has(c, 1), true)
	same(t, "miss", has(c, 3), false)
	same(t, "stats", c.Stats(), Stats{Hits: 1, Misses: 1, Entries: 2, Cost: 7})

	ok(t, c.Remove(1))
	wantErr(t, c.Remove(1), ErrNotFound)
	c.RemoveAll()
	finalized.want(t, intCall{1, 12, Removed}, intCall{2, 20, Removed})
	same(t, "stats", c.Stats(), Stats{Hits: 1, Misses: 1})
}

func TestNegativeSettingsAreRefusedByName(t *testing.T) {
	for name, opts := range map[string]Options[int, int]{
		"MaxCost": {MaxCost: -1}, "MaxEntries": {MaxEntries: -1}, "TTL": {TTL: -1},
	} {
		_, err := New(opts)
		if wantErr(t, err, ErrInvalid); !strings.Contains(fmt.Sprint(err), "Options."+name) {
			t.Errorf("error %q does not name %s", err, name)
		}
	}
}

// keyedCalls returns the errors of all the methods that take a key.
func keyedCalls(c *Cache[float64, int], key float64) []error {
	_, setErr := c.SetAndRetain(key, 1, 1)
	_, getErr := c.GetAndRetain(key)
	_, loadErr := c.GetOrLoad(context.Background(), key, func(context.Context) (int, int64, error) { return 1, 1, nil })
	return []error{setErr, getErr, loadErr, c.Set(key, 1, 1), c.Remove(key), c.SetTTL(key, time.Second)}
}

func TestInvalidArgumentsChangeNothing(t *testing.T) {
	c, finalized := openRecorded(t, Options[float64, int]{})
	ok(t, c.Set(1, 10, 1))
	_, retainErr := c.SetAndRetain(1, 11, -1)
	_, loadErr := c.GetOrLoad(t.Context(), 1, nil)
	for _, err := range append(keyedCalls(c, math.NaN()), retainErr, loadErr,
		c.Set(1, 11, -1), c.SetTTL(1, -1), c.SetLimits(-1, 0), c.SetLimits(0, -1), Ref[int]{}.Release()) {
		wantErr(t, err, ErrInvalid, fs.ErrInvalid, syscall.EINVAL)
	}
	same(t, "entries", maps.Collect(c.All()), map[float64]int{1: 10})
	same(t, "value of a zero Ref", Ref[int]{}.Value(), 0)
	finalized.want(t)
}

func TestErrorsNameTheOperationAndKey(t *testing.T) {
	c := open(t, Options[string, int]{})
	_, err := c.GetAndRetain("a\nb")
	wantErr(t, err, ErrNotFound, fs.ErrNotExist, syscall.ENOENT)
	same(t, "message", err.Error(), `memcache: GetAndRetain "a\nb": not found`)
	same(t, "message", c.Set("k", 1, -2).Error(), `memcache: Set "k": invalid argument: the cost is negative (-2)`)
}

func TestIncomparableKeyPanicsHarmlessly(t *testing.T) {
	c := open(t, Options[any, int]{})
	if panicOf(func() { _ = c.Set([]int{}, 1, 1) }) == nil {
		t.Error("a slice was taken as a key")
	}
	ok(t, c.Set("fine", 1, 1))
}

func panicOf(f func()) (p any) {
	defer func() { p = recover() }()
	f()
	return nil
}

func TestClose(t *testing.T) {
	c, finalized := openRecorded(t, Options[float64, int]{})
	ok(t, c.Set(1, 10, 1))
	ref := must(c.SetAndRetain(2, 20, 1))
	ok(t, c.Close())
	ok(t, c.Close())
	finalized.want(t, call[float64, int]{1, 10, Closed})

	for _, err := range append(keyedCalls(c, 2), c.SetLimits(1, 1)) {
		wantErr(t, err, ErrClosed, fs.ErrClosed)
	}
	c.RemoveAll()
	same(t, "found", has(c, 2), false)
	same(t, "Len", c.Len(), 0)
	finalized.want(t)

	ok(t, ref.Release())
	finalized.want(t, call[float64, int]{2, 20, Closed})
}

func TestAllRetainsWhatItYields(t *testing.T) {
	c, finalized := openRecorded(t, Options[int, int]{})
	ok(t, c.Set(1, 10, 1))
	for key := range c.All() {
		ok(t, c.Remove(key))
		finalized.want(t)
	}
	finalized.want(t, intCall{1, 10, Removed})

	fill(t, c, 0, 2)
	for range c.All() {
		break
	}
	same(t, "panic", panicOf(func() {
		for range c.All() {
			panic("in the loop")
		}
	}), "in the loop")
	c.RemoveAll()
	same(t, "finalized after loops that ended early", len(finalized.take()), 2)
}

func TestAllYieldsLastingKeysOnceWithTheirCurrentValues(t *testing.T) {
	const n = 40
	c := open(t, Options[int, int]{MaxEntries: math.MaxInt})
	fill(t, c, 0, n)
	seen, round := make([]int, n), 0
	for key, value := range c.All() {
		if key >= n {
			continue
		}
		seen[key]++
		same(t, "value", value, key+round)
		round++
		fill(t, c, n*round, n*round+n) // resizes the table
		for k := range n {
			ok(t, c.Set(k, k+round, int64(round)))
		}
	}
	for key, times := range seen {
		same(t, fmt.Sprint("times key ", key, " was yielded"), times, 1)
	}
}

func TestReasonString(t *testing.T) {
	same(t, "names", fmt.Sprint(Evicted, Expired, Removed, Replaced, Closed, Reason(0), Reason(6)),
		"evicted expired removed replaced closed Reason(0) Reason(6)")
}
