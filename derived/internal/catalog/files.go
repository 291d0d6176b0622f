package catalog

import (
	"slices"

	"github.com/larder/larder/derived/internal/session"
)

// A kill leaves no file unaccounted for. One that arrives before its commit has the next number, so
// the next save replaces it or the next tidying deletes it. One that is to go is listed as trash by
// the commit that gives it up. Only a power loss leaves other orphans, and an audit finds those.

// NextFile returns the file that the next new blob will get.
func (v *View) NextFile() File { return File{v.epoch, v.nextFile} }

// Wants reports whether a file of this epoch is in use or in this transaction's trash. Any other
// is an orphan.
func (t *Tx) Wants(number uint64) (bool, error) {
	wanted := t.has(key(tableFiles, bigEndian(number))) || slices.Contains(t.trash, number)
	return wanted, t.Err()
}

// giveUp puts a file in the trash.
func (t *Tx) giveUp(number uint64) {
	t.kv.Delete(key(tableFiles, bigEndian(number)))
	t.trash = append(t.trash, number)
}

// Trash returns the files that the transaction has given up so far.
func (t *Tx) Trash() []File {
	files := make([]File, len(t.trash))
	for i, number := range t.trash {
		files[i] = File{t.epoch, number}
	}
	return files
}

// listTrash records all that the session has yet to delete, for whoever finds it dead.
func (t *Tx) listTrash() {
	pending, listed := t.cat.pendingTrash(t.epoch)
	t.trashListed = listed
	switch {
	case len(t.trash) > 0:
		all := append(pending, t.trash...)
		t.set(sessionKey(tableTrash, t.self()), &all)
		t.trashListed = true
	case listed && len(pending) == 0:
		t.kv.Delete(sessionKey(tableTrash, t.self()))
		t.trashListed = false
	}
}

// pendingTrash returns the files of an epoch that are still to be deleted, and whether the index
// has a list for this session.
func (c *Catalog) pendingTrash(epoch uint64) (numbers fileNumbers, listed bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for f := range c.trash {
		if f.Epoch == epoch {
			numbers = append(numbers, f.Number)
		}
	}
	return numbers, c.trashListed
}

// Deleted takes a file off the trash. One that is not reported comes again in a later [Todo].
func (c *Catalog) Deleted(f File) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.trash, f)
}

// Reap ends the leases of dead sessions, takes over their trash and withdraws their claims. Then it
// gives up whatever has outlived its lease or its period of grace.
func (t *Tx) Reap() {
	for k := range t.scan(key(tableHolders), 8) {
		if id := sessionOf(k); !t.Alive(id) {
			t.endLeases(id)
		}
	}
	for k, value := range t.scan(key(tableTrash), 8) {
		var files fileNumbers
		if !t.Alive(sessionOf(k)) && t.decode(value, &files) {
			t.trash = append(t.trash, files...)
			t.kv.Delete(key(tableTrash, k))
		}
	}
	for k, claim := range t.scan(key(tableClaims), len(Slot{})) {
		if owner, _ := session.Owner(string(claim)); !t.Alive(owner) {
			t.kv.Delete(key(tableClaims, k))
		}
	}
	t.collectExpired()
}

// OtherEpochsInUse reports whether any session may still have a handle on a file of a lost index.
func (t *Tx) OtherEpochsInUse() bool {
	inUse := false
	for k := range t.scan(key(tableSurvivors), 8) {
		id := sessionOf(k)
		if t.Alive(id) && (id != t.self() || t.cat.holdsOtherEpoch(t.epoch)) {
			inUse = true
		} else {
			t.kv.Delete(key(tableSurvivors, k))
		}
	}
	return inUse
}

// AuditBatch is how many of the older buckets one step of an audit covers.
const AuditBatch = 4

// NextAudit returns the buckets of files that the caller is now to search for orphans. After a
// restart of the machine those are the buckets from newest on, and then a few older ones at each
// call until all have been seen. It calls list, for all buckets from the highest down, only if
// an audit is under way.
func (t *Tx) NextAudit(boot, newest uint64, list func() ([]uint64, error)) (due []uint64, err error) {
	if t.boot != boot {
		t.boot, t.unaudited = boot, newest
	} else if t.unaudited == 0 {
		return nil, nil
	}
	buckets, err := list()
	if err != nil {
		return nil, err
	}
	older := 0
	for _, bucket := range buckets {
		switch {
		case bucket >= newest:
			due = append(due, bucket)
		case bucket >= t.unaudited: // an earlier step has seen it
		case older == AuditBatch:
			return due, nil
		default:
			older++
			t.unaudited = bucket
			due = append(due, bucket)
		}
	}
	t.unaudited = 0
	return due, nil
}
