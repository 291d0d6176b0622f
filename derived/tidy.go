package derived

import (
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"path/filepath"
	"slices"

	"github.com/larder/larder/derived/internal/platform"
	"github.com/larder/larder/derived/internal/tree"
)

const (
	// tidyInterval is the number of saves after which a long-lived Cache tidies again.
	tidyInterval = 1024
	// auditBatch is how many buckets one tidying audits after a restart of the machine.
	auditBatch = 4
)

// tidy clears up after sessions that have died, a power loss and a lost index. Its cost does not
// grow with the cache. It returns the number of files and trees that it found abandoned.
func (c *Cache) tidy() (orphans int64, err error) {
	var abandoned []string
	var trimming bool
	err = c.update(func(t *txn) error {
		if err := t.join(); err != nil {
			return err
		}
		temps, err := t.deadTemps()
		if err != nil {
			return err
		}
		if orphans, err = t.auditAfterRestart(); err != nil {
			return err
		}
		if t.removeStray() {
			orphans++
		}
		t.buryDead()
		t.collect()
		epochs, err := t.deadEpochs()
		abandoned, trimming = append(temps, epochs...), t.trimming != trimDone
		return err
	})
	if err != nil {
		return 0, err
	}
	for _, path := range abandoned {
		err = errors.Join(err, tree.Remove(c.fs, path))
	}
	if trimming {
		err = errors.Join(err, c.finishTrim(ID{}))
	}
	return orphans + int64(len(abandoned)), err
}

func (c *Cache) tidyQuietly() {
	_, err := c.tidy()
	c.survive("derived: cannot clear away abandoned files", err)
}

// deadTemps returns the paths in tmp of sessions that have ended.
func (t *txn) deadTemps() (paths []string, err error) {
	dir := t.c.session.dir
	names, err := t.c.list(dir)
	for _, name := range names {
		if owner, ok := ownerOf(name); ok && !t.alive(owner) {
			paths = append(paths, filepath.Join(dir, name))
		}
	}
	return paths, err
}

// removeStray deletes the file of a save that failed or was killed just before its commit.
func (t *txn) removeStray() (found bool) {
	return t.failed() == nil && t.c.fs.Remove(t.c.filePath(fileID{t.epoch, t.nextFile})) == nil
}

// auditAfterRestart looks for the orphans of a power loss: in the newest buckets at once, and in a
// few more each time.
func (t *txn) auditAfterRestart() (orphans int64, err error) {
	newest := t.nextFile / bucketSize
	if t.boot != platform.Boot() {
		t.boot, t.unaudited = platform.Boot(), newest
	} else if t.unaudited == 0 {
		return 0, nil
	}
	buckets, err := t.buckets()
	if err != nil {
		return 0, err
	}
	budget := auditBatch
	for _, bucket := range buckets {
		if bucket < t.unaudited {
			if budget--; budget < 0 {
				return orphans, nil
			}
			t.unaudited = bucket
		} else if bucket < newest {
			continue
		}
		n, err := t.audit(bucket)
		if orphans += n; err != nil {
			return orphans, err
		}
	}
	t.unaudited = 0
	return orphans, nil
}

// buryDead ends the leases of dead sessions, takes over their trash and withdraws their claims.
func (t *txn) buryDead() {
	for k := range t.scan(key(tableHolders), 8) {
		if id := sessionID(binary.BigEndian.Uint64(k)); !t.alive(id) {
			t.endLeases(id)
		}
	}
	for k, v := range t.scan(key(tableTrash), 8) {
		var files fileNumbers
		if !t.alive(sessionID(binary.BigEndian.Uint64(k))) && t.decode(v, &files) {
			t.trash = append(t.trash, files...)
			t.tx.Delete(key(tableTrash, k))
		}
	}
	for k, v := range t.scan(key(tableClaims), len(slot{})) {
		if owner, _ := ownerOf(string(v)); !t.alive(owner) {
			t.tx.Delete(key(tableClaims, k))
		}
	}
}

// startAfresh sets up an index that is new or has been lost. The files of the last one are of no
// more use, except to the handles of sessions that are alive now: the elders.
func (t *txn) startAfresh() error {
	if err := t.tx.Err(); err != nil {
		return err
	}
	for k := range t.tx.Scan([]byte{0}, nil) {
		t.tx.Delete(k)
	}
	limits, err := t.c.spareLimits()
	if err != nil {
		return err
	}
	t.state, t.clock, t.err = state{epoch: max(rand.Uint64(), 1), limits: limits, boot: platform.Boot()}, clock{}, nil
	epochs, err := t.c.list(t.c.blobs)
	if err != nil || len(epochs) == 0 {
		return err
	}
	t.onCommit(t.c.indexLostLocked)
	names, err := t.c.list(t.c.session.dir)
	for _, name := range names {
		if owner, ok := ownerOf(name); ok && t.alive(owner) {
			t.tx.Set(sessionKey(tableElders, owner), nil)
		}
	}
	return err
}

func (c *Cache) indexLostLocked() {
	c.surviveLocked("derived: the index was damaged or deleted, so the cache has been emptied", wrap("open", c.dir, ErrCorrupt))
	c.indexLost, c.tidyDue = true, true
}

// deadEpochs returns the folders of lost indexes, once no elder can have a handle into them.
func (t *txn) deadEpochs() (paths []string, err error) {
	c := t.c
	inUse := false
	for k := range t.scan(key(tableElders), 8) {
		id := sessionID(binary.BigEndian.Uint64(k))
		if t.alive(id) && (id != c.session.id || t.holdsOtherEpoch()) {
			inUse = true
		} else {
			t.tx.Delete(key(tableElders, k))
		}
	}
	if inUse {
		return nil, nil
	}
	names, err := c.list(c.blobs)
	for _, name := range names {
		paths = append(paths, filepath.Join(c.blobs, name))
	}
	return slices.DeleteFunc(paths, func(path string) bool { return path == c.epochPath(t.epoch) }), err
}

func (t *txn) holdsOtherEpoch() bool {
	for _, l := range t.c.leases {
		if l.epoch != t.epoch {
			return true
		}
	}
	return false
}
