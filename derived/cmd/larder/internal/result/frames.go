package result

import (
	"bufio"
	"encoding/binary"
	"errors"
	"io"
)

// A section is a stream whose length is not known when it begins: frames that
// each start with their length as an unsigned varint, and then a frame of none.

// writeSection gives fill a writer for one section.
func writeSection(w *bufio.Writer, fill func(io.Writer) error) error {
	if err := fill(frameWriter{w}); err != nil {
		return err
	}
	return w.WriteByte(0)
}

type frameWriter struct{ w *bufio.Writer }

func (f frameWriter) Write(p []byte) (int, error) {
	if len(p) == 0 {
		return 0, nil
	}
	if err := writeNumber(f.w, uint64(len(p))); err != nil {
		return 0, err
	}
	return f.w.Write(p)
}

func writeNumber(w *bufio.Writer, n uint64) error {
	_, err := w.Write(binary.AppendUvarint(w.AvailableBuffer(), n))
	return err
}

func writeText(w *bufio.Writer, text string) error {
	return writeSection(w, func(w io.Writer) error {
		_, err := io.WriteString(w, text)
		return err
	})
}

// maxText bounds the checkout's paths, an entry's path and a link's text.
const maxText = 1 << 16

func readText(r *bufio.Reader) (string, error) {
	text, err := io.ReadAll(io.LimitReader(&frameReader{r: r}, maxText))
	if len(text) == maxText {
		return "", errors.New("the result has a path that is too long")
	}
	return string(text), err
}

// A frameReader reads one section.
type frameReader struct {
	r     *bufio.Reader
	left  uint64 // of the present frame
	ended bool
}

func (f *frameReader) Read(p []byte) (n int, err error) {
	if f.left == 0 && !f.ended {
		f.left, err = readNumber(f.r)
		if err != nil {
			return 0, err
		}
		f.ended = f.left == 0
	}
	if f.ended {
		return 0, io.EOF
	}
	n, err = f.r.Read(p[:min(uint64(len(p)), f.left)])
	f.left -= uint64(n)
	return n, unexpected(err)
}

func readNumber(r *bufio.Reader) (uint64, error) {
	n, err := binary.ReadUvarint(r)
	return n, unexpected(err)
}

// unexpected keeps the end of the whole stream from passing for that of a section.
func unexpected(err error) error {
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	return err
}
