package store

import (
	"errors"
	"io/fs"
	"path/filepath"
	"time"

	"github.com/larder/larder/internal/table"
)

const (
	// maxCacheJournal weighs the folds of a bulk load against the heap of the
	// process that has to replay its last journal.
	maxCacheJournal = 2 << 20
	// probeInterval is how long a Cache may go on appending to a journal that
	// has been deleted. Looking takes a system call, which at that rate would be
	// a tenth of a bulk load.
	probeInterval     = 100 * time.Microsecond
	bulkProbeInterval = time.Millisecond
)

// A Cache is a store of single entries that never fails: once it cannot write
// to the disk it keeps its writes in memory. It is safe for concurrent use.
//
// Its bottom is a file of its own, the base, and the rest is in a dot-folder
// beside that. It sees other processes' writes when it writes or refreshes.
//
// Refresh, Set and Delete neither fold nor call Options.Fault, so that the
// caller can hold a lock over them. Call Settle after releasing it.
type Cache struct {
	core

	// Guarded by core.mu.
	batch  []byte
	probed time.Time
}

// folderOf returns the dot-folder of the Cache at base.
func folderOf(base string) string { return filepath.Join(filepath.Dir(base), "."+filepath.Base(base)) }

// NewCache returns the Cache whose base is the given path, empty until Refresh.
// Without a path it lives in memory. Keys and values must fit schema.
func NewCache(base string, schema table.Schema, readOnly bool, opts Options) *Cache {
	c := new(Cache)
	c.init(config{
		Options: opts, dir: folderOf(base), base: base, schema: schema,
		readOnly: readOnly, bulkLoads: true, maxJournal: maxCacheJournal,
	})
	if c.inMemory() {
		c.spillLocked()
	}
	return c
}

func (c *Cache) inMemory() bool { return c.readOnly || c.base == "" }

// spillLocked sends all further writes to memory.
func (c *Cache) spillLocked() {
	if c.overlay == nil {
		c.overlay = newMemoryLayer()
		c.publishLocked(retain(c.disk))
	}
}

// Refresh picks up what other processes have written. It waits for none of
// them, unless it has writes from memory to put on disk.
func (c *Cache) Refresh() error {
	if c.base == "" {
		return nil
	}
	err := c.attend(false)
	if errors.Is(err, errBusy) {
		return nil // it is being removed
	}
	if c.readOnly && errors.Is(err, fs.ErrNotExist) {
		err = nil
	}
	if err = errors.Join(err, c.open()); err != nil {
		return err
	}
	return c.drain()
}

// Unwritten reports whether nothing has been put on disk under this base yet.
func (c *Cache) Unwritten() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.disk) == 0
}

// Settle does the folding and reporting that earlier calls have put off, and
// reports whether there was any folding. During a bulk load it leaves that to a
// goroutine, which ends when it has caught up.
func (c *Cache) Settle() (folded bool) { return c.settle() }

// Get appends key's value to dst. It takes no lock unless it finds damage.
func (c *Cache) Get(key, dst []byte) (value []byte, ok bool) {
	for {
		v := c.view.Load()
		if v == nil {
			return nil, false
		}
		q := query{key: key}
		q.begin(v.layers) // first, so that all that follows is done while waiting for memory
		readers := c.readers[v.phase].Local()
		readers.Add(1)
		if c.view.Load() != v { // whoever replaced it may not have seen the count
			readers.Add(-1)
			continue
		}
		value, ok, err := q.lookup(v.layers, dst)
		readers.Add(-1)
		if err != nil {
			c.discard(err)
			c.report()
		}
		return value, ok
	}
}

// Flush folds everything into the base, and makes that survive a power loss.
func (c *Cache) Flush() error {
	if c.inMemory() {
		return nil
	}
	defer c.report()
	if err := c.drain(); err != nil {
		return err
	}
	return c.flush()
}

// Each yields the entries in key order, as they are when it begins, less any
// that damage takes. The slices are valid until yield returns. It reports false,
// having yielded nothing, if the Cache is closed.
func (c *Cache) Each(yield func(key, value []byte) bool) bool {
	var from []byte
	for range maxRepairs {
		err := c.scan(&from, yield)
		if err == nil || errors.Is(err, ErrClosed) {
			return err == nil || from != nil
		}
		c.discard(err)
		c.report()
	}
	return true
}

// scan yields from *from on, and keeps that at the key to resume with.
func (c *Cache) scan(from *[]byte, yield func(key, value []byte) bool) error {
	c.mu.Lock()
	if c.closed() {
		c.mu.Unlock()
		return ErrClosed
	}
	m := newMerger(retain(c.view.Load().layers), true)
	c.mu.Unlock()
	defer release(m.layers)
	if err := m.seek(*from); err != nil {
		return err
	}
	for o := new(op); ; {
		if more, err := m.copyNext(o); !more {
			return err
		}
		*from = append(append((*from)[:0], o.key...), 0)
		if !o.dead && !yield(o.key, o.value) {
			return nil
		}
	}
}
