package journal

import "github.com/larder/larder/lrudisk/internal/index"

// The methods here queue the record of each change, in the journal's format. The cache
// calls them under the lock on its index, which also guards the queue, so the records have
// the order of the changes. A version of 0 stands for no entry.

// Edit records the start of an edit. If the key has an entry, that is a use.
func (q *queue) Edit(key string, version uint64) {
	q.pushLocked(q.format.edit(q.data, key, version), 0)
}

// Commit queues the commit record of an edit, which must be written before any
// draft is renamed.
func (q *queue) Commit(key string, c index.Contents) {
	q.pushLocked(q.format.commit(q.data, key, c), 0)
}

// Clean records the end of a commit whose drafts have all been renamed.
func (q *queue) Clean(key string, c index.Contents) {
	q.pushLocked(q.format.clean(q.data, key, c), 1)
}

// Abort records the end of an edit that leaves the entry as it was.
func (q *queue) Abort(x *index.Index, id index.ID) {
	q.pushLocked(q.format.entry(q.data, x, id), 1)
}

// TryPut records a whole packed commit that has no files, if it can hand that to the
// operating system at once. Otherwise it does nothing.
func (q *queue) TryPut(version uint64) bool {
	var buffer [wordSize]byte
	if len(q.data) > 0 || !q.storeLocked(appendWord(buffer[:0], wordUse, version)) {
		return false
	}
	q.records++
	return true
}

// Remove records that key has no entry, where it had this version, and no edit.
func (q *queue) Remove(key string, version uint64) {
	q.pushAndCarryLocked(q.format.remove(q.data, key, version), 1)
}

// Drop records that a commit has been aborted, or follows the record of the one that
// has replaced it.
func (q *queue) Drop(version uint64) {
	q.pushAndCarryLocked(q.format.drop(q.data, version), 0)
}

// Read records a hit. While writes fail it does nothing, as the order of use is
// not worth a queue without bound. The hit of an entry whose commit is unfinished
// must leave it so.
func (q *queue) Read(key string, version uint64, unfinished bool) {
	switch {
	case q.failing, !unfinished && q.tail != nil && q.TryPut(version):
		return
	case unfinished && q.packed:
		q.pushLocked(appendWord(q.data, wordCommit, version), 1)
	default:
		q.pushLocked(q.format.read(q.data, key, version), 1)
	}
	if len(q.data) > 0 {
		q.hasReads.Store(true)
	}
}
