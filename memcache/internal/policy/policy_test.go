package policy

import (
	"math/rand/v2"
	"testing"

	"github.com/larder/larder/memcache/internal/entry"
)

// A keyCache is the least that can drive a Policy.
type keyCache struct {
	size    int
	clock   Clock
	policy  Policy[int, int]
	entries map[int]*entry.Entry[int, int]
}

func newKeyCache(size int) *keyCache {
	c := &keyCache{size: size, entries: map[int]*entry.Entry[int, int]{}}
	c.policy.Reset(&c.clock)
	return c
}

// use gets key, and sets it if it is missing.
func (c *keyCache) use(key int) {
	if e := c.entries[key]; e != nil {
		e.RecordHit(c.clock.Now())
		return
	}
	e := entry.New(key, uint32(key)*0x9e3779b9, 0, 1)
	zone := c.policy.Admit(e, len(c.entries) < c.size*9/10)
	if len(c.entries) == c.size {
		victim, from := c.policy.Victim()
		c.policy.Evicted(victim, from)
		delete(c.entries, victim.Key)
	}
	c.entries[key] = e
	c.policy.Push(e, zone)
}

func TestColdShareFollowsTheWorkload(t *testing.T) {
	c := newKeyCache(500)
	r := rand.New(rand.NewPCG(2, 2))
	for i := range 20_000 {
		c.use(i/2 - i%2*r.IntN(300))
	}
	if share := c.policy.coldShare; share < 0.3 {
		t.Errorf("the cold share is %.2f where only recency counts", share)
	}
}

func TestKeysUsedOnceLeaveThroughTheColdQueue(t *testing.T) {
	c := newKeyCache(100)
	for key := range 1000 {
		c.use(key)
	}
	for key := range 90 {
		if e := c.entries[key]; e == nil || !c.policy.Has(e) {
			t.Errorf("key %d was pushed out by keys that were used once", key)
		}
	}
}
