package derived

import (
	"context"
	"sync"
	"time"

	"github.com/larder/larder/derived/internal/catalog"
	"github.com/larder/larder/derived/internal/session"
)

// SetVersion labels an object, replacing any earlier label. It is not an access. Handles that
// are open keep the description that they were made with.
func (c *Cache) SetVersion(id ID, v Version) error {
	return wrap("set version", id.String(), c.local.update(func(tx *catalog.Tx) error {
		e := tx.Object(catalog.ID(id))
		if e == nil {
			return ErrNotFound
		}
		tx.SetVersion(e, int64(v.Generation), int64(v.Revision))
		return nil
	}))
}

// Remove takes an object out of the directory, though not out of [Options.Remote], or returns
// [ErrNotFound]. Handles that are open on it, in any process, work until they are closed.
//
// It works on a full disk, and there frees the space at once: it cuts [Options.PathGrace] short for
// files that no object has any more. If there is no room even to record the removal, it makes some by
// evicting the least recently accessed objects.
func (c *Cache) Remove(id ID) error { return wrap("remove", id.String(), c.local.remove(id)) }

func (d *directory) remove(id ID) error {
	how := change{patience: patiently, mode: catalog.Freeing, urgent: true}
	how.fn = func(tx *catalog.Tx) error {
		e := tx.Object(catalog.ID(id))
		if e == nil {
			return ErrNotFound
		}
		tx.Claims.Outdate(e.Slot())
		tx.Remove(e)
		return nil
	}
	todo, err := d.apply(context.Background(), how)
	if err != nil || !todo.Lingers || !d.gauge.isFull(d.session) {
		return err
	}
	how.fn = func(tx *catalog.Tx) error {
		tx.Leases.BreakGraces()
		return nil
	}
	_, err = d.apply(context.Background(), how)
	d.warn(warnUntidy, err)
	return nil
}

// A diskGauge tells whether the disk is full. It keeps to that answer for a while, since a user who
// removes objects to make room wants more than the first of them to go.
type diskGauge struct {
	mu    sync.Mutex
	full  bool
	until time.Time
}

func (g *diskGauge) isFull(s *session.Session) bool {
	g.mu.Lock()
	full, known := g.full, time.Now().Before(g.until)
	g.mu.Unlock()
	if !known {
		full = !s.HasRoom(1 << 20)
		g.note(full)
	}
	return full
}

func (g *diskGauge) note(full bool) {
	valid := time.Second
	if full {
		valid = time.Minute
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	g.full, g.until = full, time.Now().Add(valid)
}
