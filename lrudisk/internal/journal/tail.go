package journal

import (
	"math"
	"slices"

	"github.com/larder/larder/internal/prefault"
	"github.com/larder/larder/internal/vfs"
	"github.com/larder/larder/lrudisk/internal/cachedir"
	"github.com/larder/larder/lrudisk/internal/index"
)

// A tail appends words to a packed journal. If it may, it keeps room allocated and
// mapped, so that a word reaches the operating system without a system call.
type tail struct {
	cursor
	file    vfs.File
	maxRoom int64       // to allocate ahead; 0 if the file must not be mapped
	data    vfs.Mapping // the whole file, or nil
	room    int64       // the words that fit in data; 0 after a fault
	buffer  []byte
}

func (t *tail) size() int64 { return packedSize(t.words) }

// tryAppend stores words in the mapping, if they fit and no page faults.
func (t *tail) tryAppend(words []byte) bool {
	if t.words+int64(len(words)/wordSize) > t.room {
		return false
	}
	if t.store(words) != nil {
		t.room = 0
		return false
	}
	return true
}

// store writes each parity first. A kill then leaves at worst a word for Open to restore.
func (t *tail) store(words []byte) (err error) {
	defer vfs.CatchFault(vfs.TrapFaults(), &err, nil)
	for ; len(words) > 0; words = words[wordSize:] {
		w, n := t.add(readWord(words))
		t.parity[uint64(n)%columns].put(t.data[parityOffset(n):])
		w.put(t.data[wordOffset(n):])
	}
	return nil
}

func (t *tail) hasFaulted() bool { return t.data != nil && t.room == 0 }

// Write makes room for words. Where it cannot map that, it uses system calls, and a
// failure can be made good by writing the rest again.
func (t *tail) Write(words []byte) (n int, err error) {
	t.reserve(len(words) / wordSize)
	if t.tryAppend(words) {
		return len(words), nil
	}
	if t.hasFaulted() {
		return 0, vfs.ErrFault
	}
	for n < len(words) {
		part := words[n:min(len(words), n+int(groupWords-t.words%groupWords)*wordSize)]
		if err := t.writeInGroup(part); err != nil {
			return n, err
		}
		n += len(part)
	}
	return n, nil
}

func (t *tail) writeInGroup(words []byte) error {
	next, first := t.cursor, t.words
	next.last = 0 // a failed write must not tear a word that is there
	for w := range slices.Chunk(words, wordSize) {
		sealed, n := next.add(readWord(w))
		t.buffer = sealed.append(t.buffer[:(n-first)*wordSize])
	}
	if _, err := t.file.WriteAt(t.buffer, wordOffset(first)); err != nil {
		return err
	}
	from, count := first%columns, next.words-first
	if from+count > columns {
		from, count = 0, columns
	}
	t.buffer = t.buffer[:0]
	for _, p := range next.parity[from:][:count] {
		t.buffer = p.append(t.buffer)
	}
	if _, err := t.file.WriteAt(t.buffer, parityOffset(first-first%columns+from)); err != nil {
		return err
	}
	t.cursor = next
	return nil
}

// reserve tries to map room for n words, and some beyond.
func (t *tail) reserve(n int) {
	need := t.words + int64(n)
	if t.maxRoom == 0 || need <= t.room || t.hasFaulted() {
		return
	}
	room := need + max(min(t.size()/4, t.maxRoom), index.DiskBlock)/wordSize
	size := packedSize(room)
	t.unmap()
	if size > math.MaxInt || t.file.Allocate(size) != nil || cachedir.WriteZeros(t.file, t.size(), size) != nil {
		return
	}
	if data, err := t.file.Map(int(size), true); err == nil {
		t.data, t.room = data, room
		prefault.ForWriting(data[t.size():])
	}
}

func (t *tail) unmap() {
	if t.data != nil {
		_ = t.data.Close() // what was written stays with the file
		t.data, t.room = nil, 0
	}
}

// close gives back the unused room. It leaves the file open.
func (t *tail) close() {
	whole := t.data != nil && !t.hasFaulted()
	t.unmap()
	if whole {
		_ = t.file.Truncate(t.size()) // zeros at the end do no harm
	}
	t.file = nil
}
