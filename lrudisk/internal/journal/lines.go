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
	// unterminated is the last line, once next has come to it, if it has no newline.
	unterminated []byte
}

func newLineReader(r io.Reader) (*lineReader, error) {
	in := bufio.NewReader(r)
	start, err := in.Peek(3)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	l := new(lineReader)
	r = in
	switch {
	case hasPrefix(start, "\xef\xbb\xbf"):
		_, _ = in.Discard(3) // they are in the buffer
		l.irregular = true
	case hasPrefix(start, "\xff\xfe"), hasPrefix(start, "\xfe\xff"):
		r, l.irregular = utf16Reader{in, bytes.IndexByte(start, 0xff)}, true
		_, _ = in.Discard(2)
	}
	l.in = bufio.NewReaderSize(crReader{r, &l.irregular}, maxLine)
	return l, nil
}

// A crReader makes a newline of each carriage return. CRLF thus becomes a line
// end and a blank line, which is skipped.
type crReader struct {
	in    io.Reader
	found *bool
}

func (r crReader) Read(p []byte) (int, error) {
	n, err := r.in.Read(p)
	for rest := p[:n]; ; {
		i := bytes.IndexByte(rest, '\r')
		if i < 0 {
			return n, err
		}
		rest[i], *r.found = '\n', true
		rest = rest[i:]
	}
}

// next returns a line, valid until the next call, or io.EOF. A last line with
// no newline may have lost its end, so it is set aside. Of a line over maxLine
// only the end is returned.
func (l *lineReader) next() ([]byte, error) {
	line, err := l.in.ReadSlice('\n')
	for err != nil {
		l.irregular = l.irregular || len(line) > 0
		if !errors.Is(err, bufio.ErrBufferFull) {
			if len(line) > 0 {
				l.unterminated = bytes.Trim(line, " \t\x00\x1a") // padding, and the end-of-file mark of DOS
			}
			return nil, err
		}
		line, err = l.in.ReadSlice('\n')
	}
	line = line[:len(line)-1]
	for n := len(line) - 1; n >= 0 && (line[n] == ' ' || line[n] == '\t'); n-- {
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
