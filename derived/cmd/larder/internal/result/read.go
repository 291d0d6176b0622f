package result

import (
	"bufio"
	"cmp"
	"errors"
	"io"
	"io/fs"
	"strings"
)

// An Entry is a file, a folder or a symbolic link that the command wrote.
type Entry struct {
	Path   string
	Mode   fs.FileMode // permission bits, with ModeDir or ModeSymlink
	Linked bool        // the command wrote it through a symbolic link at Path
	Link   string      // the text of a symbolic link

	// Content has a file's bytes or a folder's archive, until the next entry is read.
	Content io.Reader
	// Offset and Size say where a file's bytes are in the result.
	Offset, Size int64
}

// A Reader reads a result.
type Reader struct {
	Header
	source *countingReader
	r      *bufio.Reader
}

// NewReader reads the header of a result of this size.
func NewReader(from io.Reader, size int64) (*Reader, error) {
	source := &countingReader{r: from}
	r := &Reader{source: source, r: bufio.NewReaderSize(source, int(min(size, 64<<10)))}
	flags, err := readNumber(r.r)
	if err != nil {
		return nil, err
	}
	text, err := readText(r.r)
	if err != nil {
		return nil, err
	}
	dirs := strings.Split(text, "\x00")
	r.Header = Header{IgnoresStdin: flags&ignoresStdin != 0, Dirs: dirs[:len(dirs)-1]}
	return r, nil
}

// Read gives each entry to use, and then writes the log. A source that verifies its
// content does so at the end, so trust nothing before Read has returned nil.
func (r *Reader) Read(use func(Entry) error, log io.Writer) error {
	for {
		e, err := r.next()
		if err != nil {
			return err
		}
		if e.Path == "" {
			return r.finish(log)
		}
		if err := use(e); err != nil {
			return err
		}
		if _, err := io.Copy(io.Discard, e.Content); err != nil {
			return err
		}
	}
}

// next returns an entry without a path at the end.
func (r *Reader) next() (e Entry, err error) {
	e.Path, err = readText(r.r)
	if err != nil || e.Path == "" {
		return e, err
	}
	mode, err := readNumber(r.r)
	if err != nil {
		return e, err
	}
	e.Mode, e.Linked = fs.FileMode(mode).Perm(), mode&throughLink != 0
	switch {
	case mode&isFolder != 0:
		e.Mode |= fs.ModeDir
		e.Content = &frameReader{r: r.r}
	case mode&isLink != 0:
		e.Mode |= fs.ModeSymlink
		e.Content = strings.NewReader("")
		e.Link, err = readText(r.r)
	default:
		// A file that is cut short shows in the next read.
		var size uint64
		size, err = readNumber(r.r)
		e.Offset, e.Size = r.source.count-int64(r.r.Buffered()), int64(size)
		e.Content = io.LimitReader(r.r, e.Size)
	}
	return e, err
}

func (r *Reader) finish(log io.Writer) error {
	if _, err := io.CopyBuffer(log, &frameReader{r: r.r}, make([]byte, r.r.Size())); err != nil {
		return err
	}
	if _, err := r.r.ReadByte(); !errors.Is(err, io.EOF) {
		return cmp.Or(err, errors.New("the result has bytes after its end"))
	}
	return nil
}

type countingReader struct {
	r     io.Reader
	count int64
}

func (c *countingReader) Read(p []byte) (int, error) {
	n, err := c.r.Read(p)
	c.count += int64(n)
	return n, err
}
