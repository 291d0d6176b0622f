package table

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/larder/larder/internal/crc32c"
)

// A Writer writes one table. It buffers its output, and until Finish keeps about
// 5 bytes for each fixed record and 7 for each variable one.
type Writer struct {
	footer   footer
	blocks   blockWriter
	index    indexBuilder
	restarts []byte
	last     []byte // the previous key
}

// NewWriter returns a Writer of a table with the schema s.
func NewWriter(w io.Writer, s Schema) *Writer {
	return &Writer{
		footer: footer{Schema: s},
		blocks: blockWriter{w: w, buf: appendHeader(nil, version)},
	}
}

var errOrder = errors.New("table: keys are not in ascending order")

// Add appends an entry, whose key must sort after those before it. It keeps
// neither slice. After an error the table cannot be finished.
func (w *Writer) Add(key, value []byte) error {
	f, out := &w.footer, &w.blocks
	switch {
	case out.err != nil:
	case f.count > 0 && bytes.Compare(w.last, key) >= 0:
		out.err = errOrder
	case !fits(key, f.KeyWidth) || !fits(value, f.ValueWidth):
		out.err = fmt.Errorf("table: entry of %d and %d bytes does not fit the schema", len(key), len(value))
	}
	if out.err != nil {
		return out.err
	}
	w.last = append(w.last[:0], key...)

	start := out.offset()
	if f.KeyWidth == Variable {
		out.buf = binary.AppendUvarint(out.buf, uint64(len(key)))
	}
	if f.ValueWidth == Variable {
		out.buf = binary.AppendUvarint(out.buf, uint64(len(value)))
	}
	if size := len(key) + len(value); len(out.buf)+size < min(cap(out.buf), bufferSize) {
		out.buf = append(append(out.buf, key...), value...)
	} else {
		out.write(key)
		out.write(value)
	}
	size := out.offset() - start

	w.index.add(Hash(key))
	if f.stride() == Variable {
		w.index.addSize(size)
		if f.count%restartInterval == 0 {
			w.restarts = le.AppendUint64(w.restarts, f.recordBytes)
		}
	}
	f.count++
	f.recordBytes += size
	return out.err
}

func fits(b []byte, width int) bool { return width == Variable || width == len(b) }

// Finish writes the rest of the table. It returns how many bytes have been
// written in all, which without an error is the table's size.
func (w *Writer) Finish() (int64, error) {
	f, out := &w.footer, &w.blocks
	if out.err != nil {
		return out.written, out.err
	}
	f.sizeIndex()
	s := f.sections()
	out.write(make([]byte, s.index-s.padding))
	w.index.build(f, minWindow, out.write)
	out.write(w.restarts)
	out.flush(len(out.buf))
	f.content = crc32c.Checksum(out.sums)
	out.emit(f.append(out.sums))
	return out.written, out.err
}

// Written returns how many bytes have reached the underlying writer.
func (w *Writer) Written() int64 { return w.blocks.written }

// A blockWriter buffers bytes and notes the checksum of each block of them.
type blockWriter struct {
	w       io.Writer
	buf     []byte // starts at a block boundary
	sums    []byte
	written int64
	err     error
}

const bufferSize = 16 * blockSize

func (b *blockWriter) offset() uint64 { return uint64(b.written) + uint64(len(b.buf)) }

func (b *blockWriter) write(data []byte) {
	if len(b.buf)+len(data) > blockSize && cap(b.buf) < bufferSize {
		b.buf = slices.Grow(b.buf, bufferSize+2*binary.MaxVarintLen64-len(b.buf)) // growing by steps would touch five times the pages
	}
	for len(b.buf)+len(data) >= bufferSize {
		n := max(0, bufferSize-len(b.buf))
		b.buf, data = append(b.buf, data[:n]...), data[n:]
		b.flush(bufferSize)
	}
	b.buf = append(b.buf, data...)
}

// flush writes out the first n buffered bytes: whole blocks, or the last ones.
func (b *blockWriter) flush(n int) {
	for i := 0; i < n; i += blockSize {
		b.sums = le.AppendUint32(b.sums, crc32c.Checksum(b.buf[i:min(i+blockSize, n)]))
	}
	b.emit(b.buf[:n])
	b.buf = append(b.buf[:0], b.buf[n:]...)
}

func (b *blockWriter) emit(data []byte) {
	if b.err != nil {
		return
	}
	n, err := b.w.Write(data)
	if err == nil && n < len(data) {
		err = io.ErrShortWrite
	}
	b.written, b.err = b.written+int64(n), err
}
