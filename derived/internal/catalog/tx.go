package catalog

import (
	"math/rand/v2"
	"time"

	"github.com/larder/larder/derived/internal/session"
)

// A Tx is a [View] that also writes. It holds the lock that all processes share, so its function
// must be brief: it may rename or delete a file, but never copies or hashes content.
type Tx struct {
	View
	cat *Catalog
	now time.Time

	spared   ID                  // the object that eviction is making room for
	work     int                 // objects evicted or looked at, toward TrimBatch
	liveness map[session.ID]bool // what Alive has found out

	// These take effect in the Catalog at the commit.
	granted     []ID     // one for each new handle
	trash       []uint64 // the numbers of the files given up
	trashListed bool
	retryTrash  bool
	todo        Todo
}

// run surrounds fn with the reading and writing of the state.
func (t *Tx) run(fn func(*Tx) error, distrust bool) error {
	found := !distrust && t.load()
	stateBefore, clockBefore := t.state, t.clock
	if !found {
		if err := t.startAfresh(); err != nil {
			return err
		}
	}
	err := fn(t)
	if t.err != nil {
		return t.err
	}
	if t.state != stateBefore {
		t.set(key(tableState), &t.state)
	}
	if t.clock != clockBefore {
		t.set(key(tableClock), &t.clock)
	}
	t.listTrash()
	return err
}

// startAfresh sets up an index that is new or has been lost. The files of a lost one are of no more
// use, except to the handles of the sessions that are alive now, which it records as survivors.
func (t *Tx) startAfresh() error {
	if err := t.kv.Err(); err != nil {
		return err
	}
	for k := range t.kv.Scan([]byte{0}, nil) {
		t.kv.Delete(k)
	}
	limits, err := t.cat.SpareLimits()
	if err != nil {
		return err
	}
	t.state = state{epoch: max(rand.Uint64(), 1), limits: limits, boot: t.cat.opts.Boot}
	t.clock, t.err = clock{}, nil
	t.todo.Lost, err = t.cat.opts.HasContent()
	if err != nil || !t.todo.Lost {
		return err
	}
	sessions, err := t.cat.opts.Session.List()
	for id := range sessions {
		if t.Alive(id) {
			t.kv.Set(sessionKey(tableSurvivors, id), nil)
		}
	}
	return err
}

func (t *Tx) set(k []byte, value stored) { t.kv.Set(k, t.coder.encode(value)) }

func (t *Tx) setUsage(r *Record) { t.set(key(tableUsages, r.ID[:]), &r.usage) }
