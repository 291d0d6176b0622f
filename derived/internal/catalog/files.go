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

// SkipTo leaves the numbers below this one unused.
func (f *Files) SkipTo(number uint64) { f.tx.nextFile = max(f.tx.nextFile, number) }

func (f *Files) inTrash(number uint64) bool { return slices.Contains(f.trash, number) }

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
			t.Leases.endLeases(id, t.now.UnixNano())
		}
	}
	for k, value := range t.scan(key(tableTrash), 8) {
		var files fileNumbers
		if !t.Alive(sessionOf(k)) && t.decode(value, &files) {
			t.Files.trash = append(t.Files.trash, files...)
			t.kv.Delete(key(tableTrash, k))
		}
	}
	t.Claims.withdrawIf(func(owner session.ID) bool { return !t.Alive(owner) })
	t.Leases.collectExpired()
}
