package journal

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"unicode/utf8"
)

// maxLine is twice the longest record: a sum mark of index.MaxValueCount values.
const maxLine = 64 << 10

// A lineReader splits a journal into lines, and undoes what editors and
// Windows do to text.
type lineReader struct {
	in *bufio.Reader
	// irregular is set once Java could not read the text, or a record could
	// not be appended to it.
	irregular bool
}

func newLineReader(r io.Reader) (*lineReader, error) {
	l := &lineReader{in: bufio.NewReaderSize(r, maxLine)}
	start, err := l.in.Peek(3)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	switch {
	case hasPrefix(start, "\xef\xbb\xbf"):
		_, _ = l.in.Discard(3) // they are in the buffer
	case hasPrefix(start, "\xff\xfe"), hasPrefix(start, "\xfe\xff"):
		wide := utf16Reader{l.in, bytes.IndexByte(start, 0xff)}
		_, _ = l.in.Discard(2)
		l.in = bufio.NewReaderSize(wide, maxLine)
	default:
		return l, nil
	}
	l.irregular = true
	return l, nil
}

// next returns a line, valid until the next call, or io.EOF. A last line with
// no newline may have lost its end, so it is left out. Of a line over maxLine
// only the end is returned.
func (l *lineReader) next() ([]byte, error) {
	line, err := l.in.ReadSlice('\n')
	for err != nil {
		l.irregular = l.irregular || len(line) > 0
		if !errors.Is(err, bufio.ErrBufferFull) {
			return nil, err
		}
		line, err = l.in.ReadSlice('\n')
	}
	line = line[:len(line)-1]
	for n := len(line) - 1; n >= 0 && (line[n] == '\r' || line[n] == ' ' || line[n] == '\t'); n-- {
		line, l.irregular = line[:n], true
	}
	return line, nil
}

// A utf16Reader narrows UTF-16 to ASCII, which is all that a record can hold.
type utf16Reader struct {
	in  *bufio.Reader
	low int // which byte of a pair is the less significant
}

func (r utf16Reader) Read(p []byte) (int, error) {
	var pair [2]byte
	for n := range p {
		_, err := io.ReadFull(r.in, pair[:])
		if errors.Is(err, io.ErrUnexpectedEOF) {
			return n, io.EOF
		}
		if err != nil {
			return n, err
		}
		p[n] = pair[r.low]
		if pair[1-r.low] != 0 {
			p[n] = utf8.RuneSelf
		}
	}
	return len(p), nil
}
