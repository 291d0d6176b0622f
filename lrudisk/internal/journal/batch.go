package journal

import "github.com/larder/larder/lrudisk/internal/index"

// Parsing a journal takes about as long as replaying it, so a second goroutine
// parses ahead and hands over its lines in batches.
const (
	batchSize    = 4096 // lines and values, together
	batchesAhead = 4
)

// A batch is a run of parsed lines. Their keys and values lie end to end.
type batch struct {
	lines  []parsedLine
	keys   []byte
	values []index.Value
	times  []times // of the sum marks
}

type parsedLine struct {
	verb   verb
	keyLen uint8  // 0 if the line has no key, or that of the last line with one
	hash   uint32 // of the key, if keyLen is set
}

// A parser turns the lines after a journal's header into batches.
type parser struct {
	in   *lineReader
	hash func(key []byte) uint32
	line *record
}

// eachBatch parses first, which has already been read, and all further lines.
// A batch is valid until visit returns. The error is io.EOF if all went well.
func (p *parser) eachBatch(first []byte, visit func(*batch)) (err error) {
	full, empty := make(chan *batch, batchesAhead), make(chan *batch, batchesAhead)
	for range batchesAhead {
		empty <- new(batch)
	}
	go func() {
		defer close(full)
		err = p.run(first, empty, full)
	}()
	for b := range full {
		visit(b)
		*b = batch{b.lines[:0], b.keys[:0], b.values[:0], b.times[:0]}
		empty <- b
	}
	return err
}

func (p *parser) run(line []byte, empty <-chan *batch, full chan<- *batch) (err error) {
	b := <-empty
	for err == nil {
		if len(b.lines)+len(b.values) >= batchSize {
			full <- b
			b = <-empty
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
	full <- b
	return err
}

// add puts line in b, unless it is damaged.
func (p *parser) add(b *batch, line []byte) bool {
	parsed := parsedLine{verb: p.line.parse(line)}
	if parsed.verb == verbDamaged {
		return false
	}
	if !p.line.sameKey {
		parsed.keyLen, parsed.hash = uint8(len(p.line.key)), p.hash(p.line.key)
		b.keys = append(b.keys, p.line.key...)
	}
	if parsed.verb.hasValues() {
		b.values = append(b.values, p.line.values...)
	}
	if parsed.verb == verbSum {
		b.times = append(b.times, p.line.times)
	}
	b.lines = append(b.lines, parsed)
	return true
}
