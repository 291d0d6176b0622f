package journal

import (
	"bufio"
	"errors"
	"io"

	"github.com/larder/larder/lrudisk/internal/index"
)

// A packedBatch is a run of parsed records, whose values lie end to end.
type packedBatch struct {
	records []parsedRecord
	values  []index.Value
}

type parsedRecord struct {
	packedRecord
	name string // the key, allocated here to spare the other goroutine
	hash uint32 // of name
	size int
}

// A packedParser turns the bytes after a packed journal's header into batches.
type packedParser struct {
	in         *bufio.Reader
	packer     packer
	valueCount int
	hash       func(key []byte) uint32

	end       int64 // of the last record
	damaged   int
	irregular bool
}

// run skips damage a byte at a time, until a record's CRC matches again.
func (p *packedParser) run(swap func(*packedBatch) *packedBatch) (*packedBatch, error) {
	batch, at := swap(nil), p.end
	record := packedRecord{contents: index.Contents{Values: make([]index.Value, p.valueCount)}}
	for last := false; !last; {
		b, err := p.in.Peek(p.in.Size())
		last = errors.Is(err, io.EOF)
		if err != nil && !last {
			return batch, err
		}
		done := 0
		for done < len(b) && (last || len(b)-done >= maxRecord) {
			n := record.parse(b[done:], p.packer)
			if n == 0 {
				// At the end, zeros are room to append, and anything else is a
				// record that a kill has torn.
				p.irregular = p.irregular || b[done] != 0
				done++
				continue
			}
			if at+int64(done) > p.end {
				p.damaged, p.irregular = p.damaged+1, true
			}
			done += n
			p.end = at + int64(done)
			if len(batch.records)+len(batch.values) >= batchSize {
				batch = swap(batch)
				*batch = packedBatch{batch.records[:0], batch.values[:0]}
			}
			p.add(batch, &record, n)
		}
		at += int64(done)
		_, _ = p.in.Discard(done) // they are in the buffer
	}
	return batch, nil
}

func (p *packedParser) add(b *packedBatch, r *packedRecord, size int) {
	b.records = append(b.records, parsedRecord{packedRecord: *r, size: size})
	added := &b.records[len(b.records)-1]
	if r.kind == kindPut || r.kind == kindCommit || r.kind == kindErase {
		added.name, added.hash = string(r.key), p.hash(r.key)
		b.values = append(b.values, r.contents.Values...)
		added.contents.Values = b.values[len(b.values)-p.valueCount:]
	}
}
