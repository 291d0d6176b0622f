package flight

import (
	"sync"
	"time"
)

const (
	maxTimeouts = 256
	// A time-out is forgotten after this long, plus as long as its load ran.
	timeoutMemory = time.Minute
)

// timeouts remembers which keys' loads were lately abandoned because their callers
// ran out of time. A caller who retries would otherwise start such a load afresh
// each time, and never see it finish.
type timeouts struct {
	mu     sync.Mutex
	byHash map[uint64]timeout // at most maxTimeouts
}

type timeout struct {
	at  time.Time
	ran time.Duration
}

func (t *timeouts) remember(hash uint64, ran time.Duration) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.byHash == nil {
		t.byHash = make(map[uint64]timeout)
	}
	delete(t.byHash, hash)
	for other := range t.byHash {
		if len(t.byHash) < maxTimeouts {
			break
		}
		delete(t.byHash, other)
	}
	t.byHash[hash] = timeout{time.Now(), ran}
}

// allowance returns how long a load that began at the given time may run, even with
// nobody waiting. It is zero unless the load before it timed out.
func (t *timeouts) allowance(hash uint64, began time.Time) time.Duration {
	t.mu.Lock()
	defer t.mu.Unlock()
	last := t.byHash[hash]
	// The difference is negative if testing/synctest has changed the clock.
	if since := began.Sub(last.at); since < 0 || since > timeoutMemory+last.ran {
		return 0
	}
	return 2 * last.ran
}
