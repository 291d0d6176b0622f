package journal

import (
	"github.com/larder/larder/lrudisk/internal/index"
	"github.com/larder/larder/lrudisk/internal/pipeline"
)

// A batch is a run of parsed lines. Their keys and values lie end to end.
type batch struct {
	lines  []parsedLine
	keys   []byte
	values []index.Value
	times  []times // of the time marks
}

type parsedLine struct {
	verb    verb
	expires bool   // as in a record
	keyLen  uint8  // 0 if the line has no key, or that of the last line with one
	hash    uint32 // of the key, if keyLen is set
}

// A parser turns the lines after a journal's header into batches.
type parser struct {
	in   *lineReader
	hash func(key []byte) uint32
	line *record
}

// eachBatch parses first, which has already been read, and all further lines.
// A batch is valid until visit returns. The error is io.EOF if all went well.
func (p *parser) eachBatch(first []byte, visit func(*batch)) error {
	return pipeline.Run(func(swap func(*batch) *batch) (*batch, error) { return p.run(first, swap) }, visit)
}

func (p *parser) run(line []byte, swap func(*batch) *batch) (b *batch, err error) {
	for err == nil {
		if b == nil || len(b.lines)+len(b.values) >= pipeline.BatchSize {
			b = swap(b)
			*b = batch{b.lines[:0], b.keys[:0], b.values[:0], b.times[:0]}
		}
		if len(line) > 0 && !p.add(b, line) {
			b.lines = append(b.lines, parsedLine{verb: classifyDamage(line)})
			p.add(b, lastRecordIn(line))
		}
		line, err = p.in.next()
		if err == nil && len(line) == 0 {
			p.in.irregular = true
		}
	}
	return b, err
}

// add puts line in b, unless it is damaged.
func (p *parser) add(b *batch, line []byte) bool {
	parsed := parsedLine{verb: p.line.parse(line)}
	if parsed.verb == verbDamaged {
		return false
	}
	parsed.expires = p.line.expires
	if !p.line.sameKey {
		parsed.keyLen, parsed.hash = uint8(len(p.line.key)), p.hash(p.line.key)
		b.keys = append(b.keys, p.line.key...)
	}
	if parsed.verb.hasValues() {
		b.values = append(b.values, p.line.values...)
	}
	if parsed.verb == verbTime {
		b.times = append(b.times, p.line.times)
	}
	b.lines = append(b.lines, parsed)
	return true
}
