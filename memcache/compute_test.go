package memcache_test

import (
	"maps"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/memcache"
)

func increment(old int, _ bool) (int, memcache.Op) { return old + 1, memcache.Store }

// startCompute begins to increment key 1, and returns a function that lets it finish.
func startCompute(c *memcache.Cache[int, int]) (finish func() error) {
	gate, done := make(chan struct{}), make(chan error)
	go func() {
		_, _, err := c.Compute(1, func(old int, found bool) (int, memcache.Op) {
			<-gate
			return increment(old, found)
		})
		done <- err
	}()
	synctest.Wait()
	return func() error {
		close(gate)
		defer synctest.Wait()
		return <-done
	}
}

func valueOf(c *memcache.Cache[int, int], key int) int {
	value, _ := c.Get(key)
	return value
}

func TestComputeLosesNoUpdate(t *testing.T) {
	c := open(t, memcache.Options[int, int]{MaxEntries: 10})
	var wg sync.WaitGroup
	for g := range 8 {
		wg.Go(func() {
			for i := range 2000 {
				if _, _, err := c.Compute(i%2, increment); err != nil {
					t.Error(err)
				}
				if g == 0 && i%100 == 0 {
					c.Split(1 + i%3)
				}
			}
		})
	}
	wg.Wait()
	check.Equal(t, "counts", maps.Collect(c.All()), map[int]int{0: 8000, 1: 8000})
}

// A changed cost makes each Compute replace its entry rather than overwrite it.
func TestComputeThatReplacesEntriesLosesNoUpdate(t *testing.T) {
	c := open(t, memcache.Options[int, int]{MaxEntries: 10, Cost: func(_, value int) int64 { return int64(value) }})
	var wg sync.WaitGroup
	for range 4 {
		wg.Go(func() {
			for range 20_000 {
				if _, _, err := c.Compute(1, increment); err != nil {
					t.Error(err)
				}
			}
		})
	}
	wg.Wait()
	check.Equal(t, "the count", valueOf(c, 1), 80_000)
}

func TestComputeHoldsUpOnlyWritesOfItsKey(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, finalized := openRecorded(t, memcache.Options[int, int]{MaxEntries: 2})
		check.OK(t, c.Set(1, 10, 1))
		finish := startCompute(c)
		fill(t, c, 2, 100)
		check.Equal(t, "the value meanwhile", valueOf(c, 1), 10)
		finalized.take()
		go func() { _ = c.Set(1, 20, 1) }()
		synctest.Wait()
		finalized.want(t)
		check.OK(t, finish())
		check.Equal(t, "values finalized", len(finalized.take()), 2)
		check.Equal(t, "the value afterwards", valueOf(c, 1), 20)
	})
}

func TestEmptyingDoesNotWaitForCompute(t *testing.T) {
	for why, want := range map[memcache.Reason]error{memcache.Removed: nil, memcache.Closed: memcache.ErrClosed} {
		synctest.Test(t, func(t *testing.T) {
			c, finalized := openRecorded(t, memcache.Options[int, int]{MaxEntries: 2})
			finish := startCompute(c)
			if why == memcache.Closed {
				check.OK(t, c.Close())
			} else {
				c.RemoveAll()
			}
			check.Is(t, finish(), want)
			finalized.want(t, intCall{1, 1, why})
			check.Equal(t, "Len", c.Len(), 0)
		})
	}
}

func TestWriteAfterRemoveAllOutlivesAnEarlierCompute(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, finalized := openRecorded(t, memcache.Options[int, int]{MaxEntries: 2})
		check.OK(t, c.Set(1, 10, 1))
		finish := startCompute(c)
		c.RemoveAll()
		finalized.want(t)
		go func() { _ = c.Set(1, 20, 1) }()
		synctest.Wait()
		check.OK(t, finish())
		finalized.want(t, intCall{1, 11, memcache.Removed}, intCall{1, 10, memcache.Removed})
		check.Equal(t, "value", valueOf(c, 1), 20)
	})
}

func TestEntryThatRunsOutDuringComputeIsNotServed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := open(t, memcache.Options[int, int]{MaxEntries: 2, TTL: time.Second})
		check.OK(t, c.Set(1, 10, 1))
		finish := startCompute(c)
		pass(time.Second)
		read := make(chan int, 1)
		go func() { read <- valueOf(c, 1) }()
		synctest.Wait()
		check.Is(t, finish(), nil)
		check.Equal(t, "read", <-read, 11)
	})
}

func TestSetThatWaitsForComputeGetsItsWholeLife(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := open(t, memcache.Options[int, int]{MaxEntries: 2, TTL: time.Second, IdleTTL: time.Second})
		finish := startCompute(c)
		go func() { _ = c.Set(1, 20, 1) }()
		pass(time.Minute)
		check.OK(t, finish())
		e, _ := c.Peek(1)
		check.Equal(t, "value and life", []any{e.Value, time.Until(e.Expires)}, []any{20, time.Second})
	})
}

func TestEntryThatComputeKeepsStillExpires(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, finalized := openRecorded(t, memcache.Options[int, int]{MaxEntries: 2, TTL: time.Second})
		check.OK(t, c.Set(1, 10, 1))
		_, _, err := c.Compute(1, func(int, bool) (int, memcache.Op) {
			pass(time.Minute)
			return 0, memcache.Keep
		})
		check.OK(t, err)
		pass(time.Second)
		finalized.want(t, intCall{1, 10, memcache.Expired})
	})
}

func TestFailedComputeLeavesTheKey(t *testing.T) {
	c, finalized := openRecorded(t, memcache.Options[int, int]{MaxEntries: 2, Cost: func(int, int) int64 { return -1 }})
	check.OK(t, c.Set(1, 10, 1))
	check.Equal(t, "panic", panicOf(func() {
		_, _, _ = c.Compute(1, func(int, bool) (int, memcache.Op) { panic("boom") })
	}), "boom")
	for _, f := range []func(int, bool) (int, memcache.Op){nil, increment, func(int, bool) (int, memcache.Op) { return 0, 9 }} {
		_, _, err := c.Compute(1, f)
		check.Is(t, err, memcache.ErrInvalid)
	}
	finalized.want(t, intCall{1, 11, memcache.Removed})
	check.Equal(t, "value", valueOf(c, 1), 10)
	check.Equal(t, "retained", c.Stats().Retained, 0)
	check.OK(t, c.Remove(1))
}

func TestRemoveFuncSparesAKeyThatIsSetAgain(t *testing.T) {
	c := open(t, memcache.Options[int, int]{MaxEntries: 2})
	check.OK(t, c.Set(1, 10, 1))
	check.Equal(t, "removed", c.RemoveFunc(func(key, _ int) bool { return c.Set(key, 20, 1) == nil })+c.RemoveFunc(nil), 0)
	check.Equal(t, "value", valueOf(c, 1), 20)
}

func TestWarmRestartIntoASmallerCacheKeepsTheBest(t *testing.T) {
	c, smaller := open(t, memcache.Options[int, int]{MaxEntries: 1000}), open(t, memcache.Options[int, int]{MaxEntries: 200})
	fill(t, c, 0, 1000)
	popular := func(i int) (int, int64) { return i % 100 * 10, 1 }
	hitRatio(t, c, 300, popular)
	for e := range c.Entries() {
		check.OK(t, smaller.SetEntry(e))
	}
	atLeast(t, "after the restart", hitRatio(t, smaller, 100, popular), 0.99)
}

func TestRemoveFuncSparesAPointerThatIsSetAgain(t *testing.T) {
	c := open(t, memcache.Options[int, *int]{MaxEntries: 10})
	check.OK(t, c.Set(1, new(1), 1))
	removed := c.RemoveFunc(func(key int, value *int) bool { return c.Set(key, value, 1) == nil })
	check.Equal(t, "removed and left", []int{removed, c.Len()}, []int{0, 1})
}

func TestComputeMayReadItsKeyPastTheDeadline(t *testing.T) {
	for op, want := range map[memcache.Op]int{memcache.Keep: 0, memcache.Store: 1} {
		synctest.Test(t, func(t *testing.T) {
			c := open(t, memcache.Options[int, int]{MaxEntries: 10, TTL: time.Second})
			check.OK(t, c.Set(1, 10, 1))
			_, _, err := c.Compute(1, func(old int, _ bool) (int, memcache.Op) {
				pass(time.Minute)
				_, peeked := c.Peek(1)
				check.Equal(t, "found", []bool{has(c, 1), peeked, len(maps.Collect(c.All())) > 0}, []bool{false, false, false})
				return old + 1, op
			})
			check.OK(t, err)
			check.Equal(t, "Len", c.Len(), want)
		})
	}
}
