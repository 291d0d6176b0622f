package lrudisk

import (
	"math"
	"time"

	"github.com/larder/larder/lrudisk/internal/index"
)

// Times are nanoseconds since 1970, and 0 stands for none.

const never = math.MaxInt64

// nanosOf moves a time that is out of range to the nearest end of it.
func nanosOf(t time.Time) int64 {
	switch {
	case t.IsZero():
		return 0
	case t.After(time.Unix(0, never)):
		return never
	case t.Before(time.Unix(0, 1)):
		return 1
	}
	return t.UnixNano()
}

func timeOf(nanos int64) time.Time {
	if nanos == 0 {
		return time.Time{}
	}
	return time.Unix(0, nanos)
}

// expiry returns when an entry with these contents expires, or 0.
func (o *Options) expiry(c *index.Contents) int64 {
	if c.Expires != 0 || o.TTL == 0 || c.Committed == 0 {
		return c.Expires
	}
	return c.Committed + min(int64(o.TTL), never-c.Committed)
}

func (o *Options) isExpired(c *index.Contents) bool {
	expiry := o.expiry(c)
	return expiry != 0 && expiry <= time.Now().UnixNano()
}

// An expirer frees the space of expired entries that nobody asks for. It has no
// timer, so that an idle cache does nothing: commits, Flush and Open start it.
type expirer struct {
	task
	store *store
}

func newExpirer(g *gate, s *store) *expirer {
	x := &expirer{store: s}
	due := func() bool {
		next := s.table.expiries.next.Load()
		return next != never && next <= time.Now().UnixNano()
	}
	x.task = task{gate: g, due: due, run: x.removeExpired, warn: s.dir.WarnUndeleted}
	return x
}

// removeExpired cannot fail: a file that cannot be deleted is left to the sweeper.
func (x *expirer) removeExpired() error {
	s := x.store
	s.table.expiries.removing.Store(true)
	defer s.table.expiries.removing.Store(false)
	for _, key := range s.table.expiredKeys(time.Now().UnixNano()) {
		s.expire(key)
	}
	return nil
}
