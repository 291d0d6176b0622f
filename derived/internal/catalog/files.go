package catalog

import (
	"slices"

	"github.com/larder/larder/derived/internal/session"
)

// Files is the part of a [Tx] that accounts for the files of content.
//
// A kill leaves no file unaccounted for. One that arrives before its commit has the next number, so
// the next save replaces it or the next tidying deletes it. One that is to go is listed as trash by
// the commit that gives it up. Only a power loss or damage leaves other orphans, which an audit finds.
type Files struct {
	tx          *Tx
	trash       []uint64 // the numbers of the files given up
	trashListed bool     // tableTrash will have a key for this session
	retryTrash  bool     // the whole bin is to be deleted, even if nothing is added
}

// NextFile returns the file that the next new blob will get.
func (v *View) NextFile() File { return File{v.epoch, v.nextFile} }

// Wants reports whether a file of this epoch is in use or in this transaction's trash. Any other
// is an orphan.
func (f *Files) Wants(number uint64) (bool, error) {
	wanted := f.tx.has(key(tableFiles, bigEndian(number))) || slices.Contains(f.trash, number)
	return wanted, f.tx.Err()
}

// giveUp puts a file in the trash.
func (f *Files) giveUp(number uint64) {
	f.tx.kv.Delete(key(tableFiles, bigEndian(number)))
	f.trash = append(f.trash, number)
}

// Trash returns the files that the transaction has given up so far.
func (f *Files) Trash() []File {
	files := make([]File, len(f.trash))
	for i, number := range f.trash {
		files[i] = File{f.tx.epoch, number}
	}
	return files
}

// listTrash records all that the session has yet to delete, for whoever finds it dead.
func (f *Files) listTrash() {
	pending, listed := f.tx.cat.Bin.contents(f.tx.epoch)
	f.trashListed = listed
	switch {
	case len(f.trash) > 0:
		all := append(pending, f.trash...)
		f.tx.set(sessionKey(tableTrash, f.tx.self()), &all)
		f.trashListed = true
	case listed && len(pending) == 0:
		f.tx.kv.Delete(sessionKey(tableTrash, f.tx.self()))
		f.trashListed = false
	}
}

// Reap ends the leases of dead sessions, takes over their trash and withdraws their claims. Then it
// gives up whatever has outlived its lease or its period of grace.
func (t *Tx) Reap() {
	for k := range t.scan(key(tableHolders), 8) {
		if id := sessionOf(k); !t.Alive(id) {
			t.Leases.endLeases(id)
		}
	}
	for k, value := range t.scan(key(tableTrash), 8) {
		var files fileNumbers
		if !t.Alive(sessionOf(k)) && t.decode(value, &files) {
			t.Files.trash = append(t.Files.trash, files...)
			t.kv.Delete(key(tableTrash, k))
		}
	}
	for k, claim := range t.scan(key(tableClaims), len(Slot{})) {
		if owner, _ := session.Owner(string(claim)); !t.Alive(owner) {
			t.kv.Delete(key(tableClaims, k))
		}
	}
	t.Leases.collectExpired()
}

// ForgottenInUse reports whether any session may still have a handle on a file that damage has made
// the index forget. Until none may, neither orphans nor other epochs must be deleted.
func (f *Files) ForgottenInUse() bool {
	remain := false
	for k := range f.tx.scan(key(tableWitnesses), 8) {
		id := sessionOf(k)
		if f.tx.Alive(id) && (id != f.tx.self() || f.tx.cat.Handles.predate(f.tx.header.generation)) {
			remain = true
		} else {
			f.tx.kv.Delete(key(tableWitnesses, k))
		}
	}
	return remain
}

// AuditBatch is how many of the older buckets one step of an audit covers.
const AuditBatch = 4

// NextAudit returns the buckets of files that the caller is now to search for orphans. After a
// restart of the machine those are the buckets from newest on, and then a few older ones at each
// call until all have been seen. It calls list, for all buckets from the highest down, only if
// an audit is under way.
func (f *Files) NextAudit(boot, newest uint64, list func() ([]uint64, error)) (due []uint64, err error) {
	if f.tx.boot != boot {
		f.tx.boot, f.tx.unaudited = boot, newest
	} else if f.tx.unaudited == 0 {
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
		case bucket >= f.tx.unaudited: // an earlier step has seen it
		case older == AuditBatch:
			return due, nil
		default:
			older++
			f.tx.unaudited = bucket
			due = append(due, bucket)
		}
	}
	f.tx.unaudited = 0
	return due, nil
}
