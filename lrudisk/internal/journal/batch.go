package journal

import "github.com/larder/larder/lrudisk/internal/index"

// Parsing a journal takes about as long as replaying it, so a second goroutine
// parses ahead and hands over its lines in batches.
const (
	batchSize    = 4096 // lines and values, together
	batchesAhead = 4
	lookahead    = 32 // records; enough to hide a cache miss in a large index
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

// parseAhead runs parse on another goroutine, and calls apply for each batch that it
// fills. Parse gets its first batch from swap(nil), and each later one in exchange
// for a full one, and returns the last. It must empty a batch before it fills it.
func parseAhead[B any](parse func(swap func(*B) *B) (*B, error), apply func(*B)) (err error) {
	full, empty := make(chan *B, batchesAhead), make(chan *B, batchesAhead)
	for range batchesAhead {
		empty <- new(B)
	}
	go func() {
		defer close(full)
		var last *B
		last, err = parse(func(b *B) *B {
			if b != nil {
				full <- b
			}
			return <-empty
		})
		full <- last
	}()
	for b := range full {
		apply(b)
		empty <- b
	}
	return err
}

// eachBatch parses first, which has already been read, and all further lines.
// A batch is valid until visit returns. The error is io.EOF if all went well.
func (p *parser) eachBatch(first []byte, visit func(*batch)) error {
	return parseAhead(func(swap func(*batch) *batch) (*batch, error) { return p.run(first, swap) }, visit)
}

func (p *parser) run(line []byte, swap func(*batch) *batch) (b *batch, err error) {
	for err == nil {
		if b == nil || len(b.lines)+len(b.values) >= batchSize {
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
