package catalog

import (
	"time"

	"github.com/larder/larder/derived/internal/session"
	"github.com/larder/larder/internal/store"
)

// A Tx is a [View] that also writes. It holds the lock that all processes share, so its function
// must be brief. It adds, changes and removes objects itself, and has a part for each other job.
type Tx struct {
	View
	Eviction Evictor
	Leases   Leases
	Files    Files
	Claims   Claims
	queues   queues

	cat      *Catalog
	now      time.Time
	liveness map[session.ID]bool // what Alive has found out
	todo     Todo
}

// begin readies t for another transaction. It keeps only the coder's buffer.
func (t *Tx) begin(c *Catalog, kv *store.Tx, next expiry, todo Todo) {
	*t = Tx{
		View: View{kv: kv, coder: t.coder}, cat: c, now: time.Now(), todo: todo,
		Eviction: Evictor{tx: t, nextExpiry: next}, Leases: Leases{tx: t}, Files: Files{tx: t}, Claims: Claims{t}, queues: queues{t},
	}
}

// run surrounds fn with the reading and writing of the state.
func (t *Tx) run(fn func(*Tx) error) error {
	if !t.load() {
		return errNotWhole
	}
	state, clock, header := t.state, t.clock, t.header
	err := fn(t)
	if t.err != nil {
		return t.err
	}
	if t.state != state {
		t.set(key(tableState), &t.state)
		// Damage that takes the older layers must not leave a state without a header, which
		// would pass for a whole index of the first release.
		t.set(key(tableHeader), &t.header)
	}
	if t.clock != clock {
		t.set(key(tableClock), &t.clock)
	}
	if t.header != header || t.headerMissing {
		t.setHeader()
	}
	t.Files.listTrash()
	return err
}

func (t *Tx) setHeader() {
	t.set(key(tableHeader), &t.header)
	t.set(key(tableSpare), &t.header)
}

// OnAbort has undo run, while the lock is still held, if the transaction does not commit. It is for
// a file that was put in place for the commit.
func (t *Tx) OnAbort(undo func()) { t.kv.OnAbort(undo) }

func (t *Tx) set(k []byte, value stored) { t.kv.Set(k, t.coder.encode(value)) }

func (t *Tx) setUsage(r *Record) { t.set(key(tableUsages, r.ID[:]), &r.usage) }
