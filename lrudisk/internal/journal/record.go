package journal

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"math"
	"strconv"

	"github.com/larder/larder/lrudisk/internal/index"
)

// A text journal is five lines of header and then one record a line. Four records
// are Java's. The others are marks, which Java takes for the removal of a key that
// cannot exist. A whole edit of an entry with two values reads:
//
//	REMOVE ~edit1:KEY                          no committed file changes before a sum mark
//	DIRTY KEY                                  KEY.I.tmp are being written
//	REMOVE ~edit1:t1-TIME-EXPIRES-CHECK        the times of the next line
//	REMOVE ~sum1:KEY:SIZE:SUM:SIZE:SUM:CHECK   the commit point: these are the values
//	CLEAN KEY SIZE SIZE                        they have all been renamed to KEY.I
//
// Release 1 takes any mark that it does not know for damage. So the time mark has
// the form of an edit mark, which means nothing there unless a DIRTY follows.
// docs/formats/lrudisk.md has the rest.
const (
	magic         = "libcore.io.DiskLruCache"
	formatVersion = "1"

	dirtyPrefix  = "DIRTY "
	cleanPrefix  = "CLEAN "
	readPrefix   = "READ "
	removePrefix = "REMOVE "
	editPrefix   = removePrefix + "~edit1:"
	sumPrefix    = removePrefix + "~sum1:"
	timePrefix   = editPrefix + "t1-"

	absent = "-" // in place of SUM
	// expiring stands before the first SIZE of a sum mark whose time mark has an
	// EXPIRES, so that the loss of that line does not make the entry last for ever.
	expiring = "+"
	hexSize  = 8 // digits in SUM and CHECK
)

// lineCheck returns the CHECK of a mark. Without it, damage to a key would
// give the checksums to another entry.
func lineCheck(line []byte) uint32 { return index.ExtendSum(0, line) }

func appendHeader(b []byte, c Config) []byte {
	return fmt.Appendf(b, "%s\n%s\n%d\n%d\n\n", magic, formatVersion, c.AppVersion, c.ValueCount)
}

func appendRecord(b []byte, prefix, key string) []byte {
	return append(append(append(b, prefix...), key...), '\n')
}

func appendEdit(b []byte, key string) []byte {
	return appendRecord(appendRecord(b, editPrefix, key), dirtyPrefix, key)
}

func appendSum(b []byte, key string, c *index.Contents) []byte {
	b = appendTimes(b, c)
	start := len(b)
	b = append(append(append(b, sumPrefix...), key...), ':')
	if c.Expires != 0 {
		b = append(b, expiring...)
	}
	for _, v := range c.Values {
		b = append(strconv.AppendInt(b, v.Size(), 10), ':')
		if v.Summed() {
			b = appendHex(b, v.Sum())
		} else {
			b = append(b, absent...)
		}
		b = append(b, ':')
	}
	return endMark(b, start)
}

// appendTimes appends the time mark, if c has any times.
func appendTimes(b []byte, c *index.Contents) []byte {
	if c.Committed == 0 && c.Expires == 0 {
		return b
	}
	start := len(b)
	b = appendTime(append(b, timePrefix...), c.Committed)
	if c.Expires != 0 {
		b = appendTime(b, c.Expires)
	}
	return endMark(b, start)
}

func appendTime(b []byte, t int64) []byte {
	return append(appendHex(appendHex(b, uint32(t>>32)), uint32(t)), '-')
}

// endMark completes the line that begins at b[start].
func endMark(b []byte, start int) []byte { return append(appendHex(b, lineCheck(b[start:])), '\n') }

func appendClean(b []byte, key string, values []index.Value) []byte {
	b = append(append(b, cleanPrefix...), key...)
	for _, v := range values {
		b = strconv.AppendInt(append(b, ' '), v.Size(), 10)
	}
	return append(b, '\n')
}

// appendEntry appends the lines of an entry whose files are in place.
func appendEntry(b []byte, key string, c *index.Contents) []byte {
	return appendClean(appendSum(b, key, c), key, c.Values)
}

func appendHex(b []byte, n uint32) []byte {
	var raw [4]byte
	binary.BigEndian.PutUint32(raw[:], n)
	return hex.AppendEncode(b, raw[:])
}

// A verb is the kind of a journal line.
type verb uint8

const (
	verbDamaged     verb = iota
	verbDamagedMark      // a damaged line that looks like the remains of a mark
	verbDirty
	verbClean
	verbRead
	verbRemove
	verbEdit
	verbTime
	verbSum
)

func (v verb) hasValues() bool { return v == verbClean || v == verbSum }

// A record is a parsed line. Parsing the next one overwrites it.
type record struct {
	key     []byte // always a valid key, once set
	sameKey bool   // the key is that of the last line that had one
	values  []index.Value
	times   times // of a time mark
	expires bool  // a sum mark says that its entry expires
}

type times struct{ committed, expires int64 }

func newRecord(valueCount int) *record { return &record{values: make([]index.Value, valueCount)} }

// parse reads a line without its ending and trailing spaces.
func (r *record) parse(line []byte) verb {
	var v verb
	var ok bool
	switch {
	case hasPrefix(line, cleanPrefix):
		v, ok = verbClean, r.parseClean(line[len(cleanPrefix):])
	case hasPrefix(line, timePrefix) && r.parseTimes(line): // or else it is the edit of such a key
		return verbTime
	case hasPrefix(line, sumPrefix):
		v, ok = verbSum, r.parseSum(line)
	case hasPrefix(line, readPrefix):
		v, ok = verbRead, r.setKey(line[len(readPrefix):])
	case hasPrefix(line, dirtyPrefix):
		v, ok = verbDirty, r.setKey(line[len(dirtyPrefix):])
	case hasPrefix(line, editPrefix):
		v, ok = verbEdit, r.setKey(line[len(editPrefix):])
	case hasPrefix(line, removePrefix):
		v, ok = verbRemove, r.setKey(line[len(removePrefix):])
	}
	if !ok {
		return verbDamaged
	}
	return v
}

func hasPrefix(line []byte, prefix string) bool {
	return len(line) >= len(prefix) && string(line[:len(prefix)]) == prefix
}

func (r *record) setKey(key []byte) bool {
	r.sameKey = len(key) > 0 && bytes.Equal(key, r.key)
	if r.sameKey {
		return true
	}
	if !index.ValidKey(key, index.MaxKeyLen) {
		return false
	}
	r.key = append(r.key[:0], key...)
	return true
}

func (r *record) parseClean(fields []byte) bool {
	key, fields := cut(fields, ' ')
	for i := range r.values {
		size, rest, ok := cutSize(fields, ' ')
		if !ok {
			return false
		}
		r.values[i], fields = index.Unsummed(size), rest
	}
	return len(fields) == 0 && r.setKey(key)
}

func (r *record) parseSum(line []byte) bool {
	key, fields := cut(line[len(sumPrefix):], ':')
	r.expires = hasPrefix(fields, expiring)
	for i := range r.values {
		size, rest, ok := cutSize(fields, ':')
		switch {
		case ok && hasPrefix(rest, absent+":"):
			r.values[i], fields = index.Unsummed(size), rest[len(absent)+1:]
		case ok && len(rest) > hexSize && rest[hexSize] == ':':
			var sum uint32
			sum, ok = parseHex(rest[:hexSize])
			r.values[i], fields = index.Summed(size, sum), rest[hexSize+1:]
		default:
			ok = false
		}
		if !ok {
			return false
		}
	}
	return passesCheck(line, fields) && r.setKey(key)
}

func (r *record) parseTimes(line []byte) bool {
	committed, fields := cutTime(line[len(timePrefix):])
	r.times, r.sameKey = times{committed: committed}, true // it has no key of its own
	if len(fields) > hexSize {
		r.times.expires, fields = cutTime(fields)
	}
	return passesCheck(line, fields)
}

// passesCheck reports whether last, the end of a mark's line, is its CHECK.
func passesCheck(line, last []byte) bool {
	check, ok := parseHex(last)
	return ok && check == lineCheck(line[:len(line)-hexSize])
}

// cutTime reads a time and its dash. If there is none, nothing is left.
func cutTime(b []byte) (t int64, rest []byte) {
	if len(b) <= 2*hexSize || b[2*hexSize] != '-' {
		return 0, nil
	}
	high, highOK := parseHex(b[:hexSize])
	low, lowOK := parseHex(b[hexSize : 2*hexSize])
	if !highOK || !lowOK || high > math.MaxInt32 {
		return 0, nil
	}
	return int64(high)<<32 | int64(low), b[2*hexSize+1:]
}

func cut(b []byte, separator byte) (field, rest []byte) {
	if i := bytes.IndexByte(b, separator); i >= 0 {
		return b[:i], b[i+1:]
	}
	return b, nil
}

// cutSize reads a length up to separator or the end. Like Java, it accepts a
// plus sign and leading zeros.
func cutSize(b []byte, separator byte) (size int32, rest []byte, ok bool) {
	if len(b) > 0 && b[0] == '+' {
		b = b[1:]
	}
	var n int64
	for i, c := range b {
		if c == separator {
			return int32(n), b[i+1:], i > 0
		}
		n = n*10 + int64(c-'0')
		if c-'0' > 9 || n > index.MaxValueSize {
			return 0, nil, false
		}
	}
	return int32(n), nil, len(b) > 0
}

// hexValues has the value of each digit, with bit 4 set to tell it from the rest.
var hexValues = func() (table [256]uint8) {
	for n, c := range "0123456789abcdef" {
		table[c] = uint8(n) | 16
	}
	return table
}()

func parseHex(field []byte) (n uint32, ok bool) {
	if len(field) != hexSize {
		return 0, false
	}
	all := uint8(16)
	for _, c := range field {
		n, all = n<<4|uint32(hexValues[c]&15), all&hexValues[c]
	}
	return n, all != 0
}

// lastRecordIn returns the end of a damaged line, from its last verb on, in
// case the damage hit the newline before a whole record. Only verbs have
// capital letters.
func lastRecordIn(line []byte) []byte {
	start := 0
	for _, prefix := range []string{dirtyPrefix, cleanPrefix, readPrefix, removePrefix} {
		start = max(start, bytes.LastIndex(line, []byte(prefix)))
	}
	return line[start:]
}

// classifyDamage tells whether a damaged line may have been a mark: it has a
// mark's tag or check, or the zeros of a sector that was never written.
func classifyDamage(line []byte) verb {
	_, endsInCheck := parseHex(line[bytes.LastIndexByte(line, ':')+1:])
	if endsInCheck || bytes.Contains(line, []byte("~sum")) || bytes.Contains(line, []byte("~edit")) ||
		bytes.Contains(line, make([]byte, 8)) {
		return verbDamagedMark
	}
	return verbDamaged
}
