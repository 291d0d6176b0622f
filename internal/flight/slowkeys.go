package flight

import (
	"sync"
	"sync/atomic"
	"time"
)

// slowKeys remembers how long the last attempts at some keys had run when they were
// canceled for taking too long. A caller who retries would otherwise start such a load
// afresh each time, and never see it finish. It is safe for concurrent use.
//
// It has a fixed size. When more keys are slow than it has records, as they are when the
// source itself is slow, each record serves all the keys whose hashes lead to it.
type slowKeys struct {
	used atomic.Bool // spares a successful load the lock while there are no records

	mu      sync.Mutex
	records []slowKey
}

type slowKey struct {
	hash   uint64
	ran    time.Duration
	at     time.Time
	shared bool // it has displaced another key's record
}

// fresh reports whether the record can still tell something about other keys.
func (k *slowKey) fresh() bool {
	age := time.Since(k.at) // which is negative if testing/synctest has changed the clock
	return k.ran > 0 && age >= 0 && age < 10*time.Minute+k.ran
}

func (s *slowKeys) recordLocked(hash uint64) *slowKey {
	if s.records == nil {
		s.records = make([]slowKey, 512)
		s.used.Store(true)
	}
	return &s.records[hash%uint64(len(s.records))]
}

func (s *slowKeys) remember(hash uint64, ran time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	k := s.recordLocked(hash)
	shared := k.fresh() && (k.shared || k.hash != hash)
	if shared {
		ran = max(ran, k.ran)
	}
	*k = slowKey{hash, ran, time.Now(), shared}
}

// loaded lowers a key's record to the time that a successful attempt took, so that an
// outage is not remembered once it is over.
func (s *slowKeys) loaded(hash uint64, took time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if k := s.recordLocked(hash); k.hash == hash {
		k.ran = min(k.ran, took)
	}
}

// patience returns how long an attempt at a key may run, even with nobody waiting.
func (s *slowKeys) patience(hash uint64) time.Duration {
	s.mu.Lock()
	defer s.mu.Unlock()
	if k := s.recordLocked(hash); k.hash == hash || k.shared && k.fresh() {
		return 2 * k.ran
	}
	return 0
}
