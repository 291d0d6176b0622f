package memcache_test

import (
	"math"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/memcache"
)

func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

func TestExpiredValuesAreFinalizedUnprompted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, finalized := openRecorded(t, memcache.Options[int, int]{MaxEntries: 5000, TTL: time.Minute})
		fill(t, c, 0, 3*memcache.ExpiryBatch)
		pass(time.Second)
		check.OK(t, c.Set(0, -1, 1)) // starts its time anew
		finalized.want(t, intCall{0, 0, memcache.Replaced})
		has(c, 1) // does not

		pass(time.Minute - time.Second - 1)
		finalized.want(t)
		pass(1)
		check.Equal(t, "finalized", len(finalized.take()), 3*memcache.ExpiryBatch-1)
		pass(time.Second)
		finalized.want(t, intCall{0, -1, memcache.Expired})
		check.Equal(t, "expirations", c.Stats().Expirations, 3*memcache.ExpiryBatch)
	})
}

func TestExpiryDoesNotWaitForTheTimer(t *testing.T) {
	for name, sees := range map[string]func(*memcache.Cache[int, int]) bool{
		"Get":          func(c *memcache.Cache[int, int]) bool { return has(c, 1) },
		"GetAndRetain": func(c *memcache.Cache[int, int]) bool { _, err := c.GetAndRetain(1); return err == nil },
		"Remove":       func(c *memcache.Cache[int, int]) bool { return c.Remove(1) == nil },
		"SetTTL":       func(c *memcache.Cache[int, int]) bool { return c.SetTTL(1, time.Hour) == nil },
		"Len":          func(c *memcache.Cache[int, int]) bool { return c.Len() > 0 },
		"Set":          func(c *memcache.Cache[int, int]) bool { return c.Set(1, 2, 1) != nil },
		"eviction":     func(c *memcache.Cache[int, int]) bool { return c.Set(2, 2, 1) != nil },
		"Close":        func(c *memcache.Cache[int, int]) bool { return c.Close() != nil },
	} {
		synctest.Test(t, func(t *testing.T) {
			c, finalized := openRecorded(t, memcache.Options[int, int]{MaxEntries: 1, TTL: time.Second})
			check.OK(t, c.Set(1, 1, 1))
			c.StopTimer()
			pass(time.Second)
			check.Equal(t, name+" sees the entry", sees(c), false)
			finalized.want(t, intCall{1, 1, memcache.Expired})
		})
	}
}

func TestRetainedValueExpiresAndIsFinalizedOnRelease(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, finalized := openRecorded(t, memcache.Options[int, int]{MaxEntries: 1, TTL: time.Second})
		ref := check.Must(c.SetAndRetain(1, 1, 1))
		pass(time.Second)
		check.Equal(t, "found", has(c, 1), false)
		finalized.want(t)
		check.OK(t, ref.Release())
		finalized.want(t, intCall{1, 1, memcache.Expired})
	})
}

func TestSetTTLLastsUntilTheNextSet(t *testing.T) {
	for _, byDefault := range []time.Duration{0, time.Hour} {
		synctest.Test(t, func(t *testing.T) {
			c, finalized := openRecorded(t, memcache.Options[int, int]{MaxEntries: 10, TTL: byDefault})
			fill(t, c, 0, 5)
			for key, ttl := range []time.Duration{2 * time.Hour, time.Second, 0, math.MaxInt64, time.Second} {
				pass(1)
				check.OK(t, c.SetTTL(key, ttl))
			}
			check.Is(t, c.SetTTL(5, time.Second), memcache.ErrNotFound)
			check.OK(t, c.Set(4, 40, 1)) // back to the default
			pass(time.Minute)
			finalized.want(t, intCall{4, 4, memcache.Replaced}, intCall{1, 1, memcache.Expired})
			check.OK(t, c.Remove(4))
			pass(time.Hour)
			finalized.want(t, intCall{4, 40, memcache.Removed})
			pass(1000 * time.Hour)
			finalized.want(t, intCall{0, 0, memcache.Expired})
		})
	}
}

func TestSlowFinalizeDoesNotHoldUpExpiry(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		started, unblock := make(chan int, 2), make(chan struct{})
		defer close(unblock)
		c := open(t, memcache.Options[int, int]{MaxEntries: 10, TTL: time.Minute, Finalize: func(key, _ int, _ memcache.Reason) {
			started <- key
			<-unblock
		}})
		check.OK(t, c.Set(1, 1, 1))
		pass(time.Second)
		check.OK(t, c.Set(2, 2, 1))
		pass(time.Minute)
		check.Equal(t, "calls of Finalize", len(started), 2)
	})
}

// The clock is the real one here, since it has to move within a set.
func TestEntryMayExpireDuringItsOwnSet(t *testing.T) {
	c, finalized := openRecorded(t, memcache.Options[int, int]{MaxCost: 10, TTL: time.Hour})
	fill(t, c, 0, 10)
	c.SetDefaultTTL(1)
	check.OK(t, c.Set(0, 100, 5)) // has to make room
	c.CheckInvariants(t)
	c.RemoveAll()
	check.Equal(t, "finalized", len(finalized.take()), 11)
}

func TestPointerSetAgainAsItExpiresIsNotFinalized(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, finalized := openRecorded(t, memcache.Options[int, *int]{MaxEntries: 1, TTL: time.Second})
		p := new(1)
		check.OK(t, c.Set(1, p, 1))
		c.StopTimer()
		pass(time.Second)
		check.OK(t, c.Set(1, p, 1))
		finalized.want(t)
		check.OK(t, c.Remove(1))
		finalized.want(t, call[int, *int]{1, p, memcache.Removed})
	})
}

func TestCacheMadeOutsideABubbleKeepsItsTime(t *testing.T) {
	for _, opts := range []memcache.Options[int, int]{{MaxEntries: 10, TTL: time.Hour}, {IdleTTL: time.Hour}} {
		c, finalized := openRecorded(t, opts)
		for range 3 {
			check.OK(t, c.Set(0, 0, 1)) // on the real clock, before and between the bubbles
			for range 2 {
				synctest.Test(t, func(t *testing.T) {
					check.OK(t, c.Set(1, 1, 1))
					finalized.take()
					e, _ := c.Peek(1)
					check.Equal(t, "expires in", time.Until(e.Expires), time.Hour)
					pass(time.Hour - 1)
					finalized.want(t)
					pass(1)
					finalized.want(t, intCall{1, 1, memcache.Expired})
					check.OK(t, c.Set(2, 2, 1)) // leaves a timer behind
					check.OK(t, c.Remove(2))
				})
			}
			check.Equal(t, "the key from outside is found", has(c, 0), true)
		}
	}
}

func TestOverwritingProlongsAnEntry(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := open(t, memcache.Options[int, int]{MaxEntries: 1, TTL: time.Minute})
		for i := range 1000 {
			check.OK(t, c.Set(1, i, 1))
			pass(time.Minute - 1)
			check.Equal(t, "Len", c.Len(), 1)
		}
		pass(1)
		check.Equal(t, "stats", c.Stats(), memcache.Stats{Expirations: 1})
	})
}
