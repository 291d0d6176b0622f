package memcache

import (
	"github.com/larder/larder/internal/prefetch"
	"github.com/larder/larder/memcache/internal/policy"
	"github.com/larder/larder/memcache/internal/racy"
)

// Adding a key touches a chain of cache lines, each found through the one before. This
// file starts their misses early, so that they overlap.

// A shard with fewer entries stays in the processor's own cache, and prefetching its
// victims makes it 5% slower. Among 300,000 entries, an evicting set gains 15 to 35%.
const largeShard = 1 << 15

// lookAhead follows each insertion. In a split cache the next writer is likely to be on
// another core, so it leaves the fetching to that one.
func (s *shard[K, V]) lookAhead() {
	switch {
	case s.account.Shared():
		racy.Store(&s.next, s.policy.Outlook())
	case s.table.Len() >= largeShard:
		s.fetch(s.policy.Outlook())
	}
}

func (s *shard[K, V]) fetch(next policy.Outlook) {
	if s.policy.PrefetchEviction(next) {
		s.table.Prefetch(next.Hash)
	}
}

// prefetchAdmission starts to load what adding the key with this hash needs first. A load
// calls it when it has missed, with no lock.
func (s *shard[K, V]) prefetchAdmission(hash uint32) {
	s.policy.PrefetchAdmission(hash)
	if len(s.set.shards) > 1 {
		s.table.Prefetch(hash)
		prefetch.ForWriting(&s.mu, 1)
		prefetch.ForWriting(&s.next, 1)
		s.policy.PrefetchQueues()
	}
}

// prefetchEviction starts to load what the next eviction from a split cache needs. It needs
// no lock. With prefetchAdmission, it makes loads of new keys on two cores a fifth faster.
func (s *shard[K, V]) prefetchEviction() {
	if len(s.set.shards) > 1 {
		s.fetch(racy.Load(&s.next))
	}
}
