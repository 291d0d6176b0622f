package journal

import (
	"io"

	"github.com/larder/larder/internal/store/word"
)

// Size returns the size for a file of about size bytes, or more if a batch of
// batchLen bytes needs it.
func Size(size, batchLen int) int {
	least := firstRecord + layout{}.recordSize(batchLen) + trailerSize
	return (max(size, least) + pageSize - 1) &^ (pageSize - 1)
}

// Format writes an empty journal of size bytes, which must be synced before use.
func Format(file io.WriterAt, size int, id uint64) error {
	// Linux keeps a file in memory in pieces as large as its writes, and the first write
	// to each page of a mapping takes time in proportion to its piece.
	const maxWrite = 4 * pageSize
	l, buf := layout{id: id}, make([]byte, min(size, maxWrite))
	for at := 0; at < size; at += len(buf) {
		buf = buf[:min(len(buf), size-at)]
		for i := 0; i < len(buf); i += word.Size {
			le.PutUint64(buf[i:], l.blank(at+i))
		}
		if at == 0 {
			le.PutUint64(buf, l.header())
			le.PutUint64(buf[markOffset:], markAt(firstRecord))
		}
		if at+len(buf) == size {
			le.PutUint64(buf[len(buf)-word.Size:], id)
		}
		if _, err := file.WriteAt(buf, int64(at)); err != nil {
			return err
		}
	}
	return nil
}

// FormatSealed is like Format, but the journal holds batch and is sealed.
func FormatSealed(file io.WriterAt, size int, id uint64, batch []byte) error {
	l, data := layout{id: id}, make([]byte, size)
	end := firstRecord + l.recordSize(len(batch))
	le.PutUint64(data, l.header())
	le.PutUint64(data[markOffset:], markAt(end))
	le.PutUint64(data[firstRecord:], l.frame(firstRecord, committed, len(batch)))
	l.putBody(data[firstRecord:end], firstRecord, batch)
	le.PutUint64(data[end:], l.frame(end, sealed, 0))
	le.PutUint64(data[size-word.Size:], id)
	_, err := file.WriteAt(data, 0)
	return err
}

// Invalidate overwrites the header of a journal that is being dropped, so that
// the processes that have it mapped stop appending to it.
func Invalidate(file io.WriterAt) error {
	_, err := file.WriteAt([]byte{0}, 0)
	return err
}
