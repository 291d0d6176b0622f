package journal

// After a power loss, the journal on the disk may be older than a value's file.
// A checksum shows that. But values that Java wrote have only a length, which a
// newer or torn file may share. So before the files of such an entry are
// replaced, the journal must be synced, and that still holds if the entry was
// removed and the removal is not yet on the disk.

// A keyFilter is a set of keys' hashes, with false positives. It holds the keys
// whose last record on the disk may be of values without checksums.
type keyFilter struct {
	bits [64]uint64
	used bool // the cache has, or has had, values without checksums
}

func (f *keyFilter) fill() {
	f.used = true
	for i := range f.bits {
		f.bits[i] = ^uint64(0)
	}
}

// NoteUnsummed must be called before an entry that lacks checksums is changed or
// removed. It needs the lock on the index.
func (q *queue) NoteUnsummed(hash uint32) {
	q.unsummed.bits[hash/64%64] |= 1 << (hash % 64)
}

// MustSync reports whether the journal must be synced before the files of the
// key with this hash are replaced. It needs the lock on the index.
func (q *queue) MustSync(hash uint32) bool {
	return q.unsummed.bits[hash/64%64]&(1<<(hash%64)) != 0
}

// clearUnsummed precedes a sync, so that keys noted during the sync stay.
func (q *queue) clearUnsummed() {
	q.mu.Lock()
	defer q.mu.Unlock()
	clear(q.unsummed.bits[:])
}

// restoreUnsummed follows a sync that failed.
func (q *queue) restoreUnsummed() {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.unsummed.used {
		q.unsummed.fill()
	}
}
