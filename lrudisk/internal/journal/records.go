package journal

import "github.com/larder/larder/lrudisk/internal/index"

// The methods here queue the record of each change, in the journal's format. The
// cache calls them under the lock on its index, together with the change, so the
// records have the order of the changes.

// Edit records the start of an edit. If the key has an entry, that is a use.
func (q *queue) Edit(id index.ID, key string) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if !q.packed {
		q.pushLocked(appendEdit(q.data, key), 0)
	} else if id != 0 {
		q.pushLocked(q.packer.read(q.data, id), 1)
	}
}

// Commit queues the commit record of an edit, which must be written before any
// draft is renamed.
func (q *queue) Commit(key string, c *index.Contents) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.packed {
		q.pushLocked(q.packer.commit(q.data, key, c), 0)
	} else {
		q.pushLocked(appendSum(q.data, key, c), 0)
	}
}

// Clean records the end of a commit whose drafts have all been renamed.
func (q *queue) Clean(id index.ID, key string, c *index.Contents) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.packed {
		q.pushLocked(q.putLocked(id, key, c), 1)
	} else {
		q.pushLocked(appendClean(q.data, key, c.Values), 1)
	}
}

// Abort records the end of an edit that leaves the entry with its contents c.
func (q *queue) Abort(id index.ID, key string, c *index.Contents) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.packed {
		q.pushLocked(q.putLocked(id, key, c), 1)
	} else {
		q.pushLocked(appendEntry(q.data, key, c), 1)
	}
}

// TryPut records a whole commit that has no files, if it can hand that to the
// operating system at once. Otherwise it does nothing.
func (q *queue) TryPut(id index.ID, key string, c *index.Contents) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.tail == nil || len(q.data) > 0 {
		return false
	}
	record := q.putLocked(id, key, c)
	q.data = record[:0]
	if !q.tail.tryAppend(record) {
		return false
	}
	q.size += int64(len(record))
	q.records++
	q.pushRemindersLocked()
	return true
}

func (q *queue) putLocked(id index.ID, key string, c *index.Contents) []byte {
	data := q.packer.put(q.data, id, key, c)
	q.puts.add(len(data) - len(q.data))
	return data
}

// Obsolete records that a commit or removal has ended the life of an entry's
// packed values. It follows the record of that change.
func (q *queue) Obsolete(id index.ID, e index.Extent) {
	if e.Segment == 0 || !q.packed {
		return
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	data := q.packer.obsolete(q.data, id, e)
	q.reminders.add(data[len(q.data):])
	q.carryLocked(data, 0)
	q.pushLocked(data, 0)
}

// Remove records that key has no entry and no commit under way.
func (q *queue) Remove(key string) {
	q.mu.Lock()
	defer q.mu.Unlock()
	var data []byte
	if q.packed {
		data = q.packer.erase(q.data, key)
	} else {
		data = appendRecord(q.data, removePrefix, key)
	}
	q.carryLocked(data, 1)
	q.pushLocked(data, 1)
}

// Evict is Remove, in fewer bytes, for an entry that has no commit under way and
// that it would not be wrong to serve again.
func (q *queue) Evict(id index.ID, key string) {
	if !q.packed {
		q.Remove(key)
		return
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	data := q.packer.drop(q.data, id)
	q.carryLocked(data, 1)
	q.pushLocked(data, 1)
}

// Move records that compaction has copied an entry's packed values.
func (q *queue) Move(id index.ID, from, to index.Extent) {
	q.mu.Lock()
	defer q.mu.Unlock()
	data := q.packer.move(q.data, id, from, to)
	q.carryLocked(data, 1)
	q.pushLocked(data, 1)
}

// Read records a hit. While writes fail it does nothing, as the order of use is
// not worth a queue without bound.
func (q *queue) Read(id index.ID, key string) {
	q.mu.Lock()
	defer q.mu.Unlock()
	switch {
	case q.failing:
	case q.packed:
		q.pushLocked(q.packer.read(q.data, id), 1)
	default:
		q.pushLocked(appendRecord(q.data, readPrefix, key), 1)
	}
	if len(q.data) > 0 && !q.failing {
		q.hasReads.Store(true)
	}
}
