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

	now        time.Time
	backlog    backlog // empty once it has been applied
	hadBacklog bool
	liveness   map[session.ID]bool // what Alive has found out
	lastSteps  []func() error
	todo       Todo
}

// begin readies t for another transaction. It keeps only the buffers.
func (t *Tx) begin(c *Catalog, kv *store.Tx, todo Todo) {
	*t = Tx{
		View: View{cat: c, kv: kv, value: t.value, coder: t.coder}, now: time.Now(), todo: todo,
		Eviction: Evictor{tx: t}, Leases: Leases{tx: t}, Files: Files{tx: t}, Claims: Claims{t}, queues: queues{t},
	}
}

// run surrounds fn with the reading and writing of the state, and of the access log.
func (t *Tx) run(mode Mode, fn func(*Tx) error) error {
	if !t.load() {
		return errNotWhole
	}
	before := t.summary
	end, err := t.readBacklog()
	if err != nil {
		return err
	}
	t.hadBacklog = t.backlog.records > 0
	if mode&Lean == 0 {
		t.apply(end)
	}
	err = fn(t)
	for _, step := range t.lastSteps {
		if err == nil && t.Err() == nil {
			err = step()
		}
	}
	if t.err != nil {
		return t.err
	}
	t.writeSummary(&before)
	t.Files.listTrash()
	return err
}

// writeSummary writes the parts that have changed.
func (t *Tx) writeSummary(before *summary) {
	if t.state != before.state {
		t.set(key(tableState), &t.state)
		// Damage that takes the older layers must not leave a state without a header, which
		// would pass for a whole index of the first release.
		t.set(key(tableHeader), &t.header)
	}
	if t.clock != before.clock {
		t.set(key(tableClock), &t.clock)
	}
	if t.agenda != before.agenda {
		t.set(key(tableAgenda), &t.agenda)
	}
	if t.header != before.header || t.headerMissing {
		t.setHeader()
	}
}

func (t *Tx) setHeader() {
	t.set(key(tableHeader), &t.header)
	t.set(key(tableSpare), &t.header)
}

// BeforeCommit has step run after the transaction's function, if that succeeds and meets no damage.
// It is for a change to a file that cannot wait until the lock is released. The step may write to t,
// and its error aborts the transaction.
func (t *Tx) BeforeCommit(step func() error) { t.lastSteps = append(t.lastSteps, step) }

// OnAbort has undo run, while the lock is still held, if the transaction does not commit. It is for
// a file that was put in place for the commit.
func (t *Tx) OnAbort(undo func()) { t.kv.OnAbort(undo) }

// Leave ends all of this session's leases and claims, and asks once more for its trash to be deleted.
func (t *Tx) Leave() {
	t.Leases.endLeases(t.self(), t.now.UnixNano())
	t.Leases.collectExpired()
	if t.cat.claimed.Load() {
		t.Claims.withdrawIf(func(owner session.ID) bool { return owner == t.self() })
	}
	t.Files.retryTrash = true
}

func (t *Tx) set(k []byte, value stored) { t.kv.Set(k, t.coder.encode(value)) }

func (t *Tx) setUsage(r *Record) { t.set(key(tableUsages, r.ID[:]), &r.usage) }
