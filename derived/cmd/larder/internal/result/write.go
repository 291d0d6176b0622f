// Package result is the format of what "larder run" stores: a command's outputs and
// its printed text. They make one object, so that they are there whole or not at all,
// and one request fetches them.
//
//	w := result.NewWriter(object, result.Header{})
//	err := w.AddContent(ctx, "main.o", listing, false)
//	err = w.Finish(log)
//
// Numbers are unsigned varints, and sections are described in frames.go.
//
//	number   flags
//	section  Header.Dirs, each followed by a zero byte
//	for each entry:
//	  section  its path
//	  number   permission bits and flags
//	  then a file's size as a number and its bytes,
//	  or a section with a folder's archive or a link's text
//	section  an empty one
//	section  the log of what the command printed
package result

import (
	"bufio"
	"context"
	"io"

	"github.com/larder/larder/derived/internal/tree"
)

const (
	ignoresStdin = 1 << 0 // in the header

	isFolder    = 1 << 9
	isLink      = 1 << 10
	throughLink = 1 << 11
)

// A Header describes the run that gave a result.
type Header struct {
	// IgnoresStdin means that standard input was a pipe that had data or could still
	// get some, and the command took nothing from it.
	IgnoresStdin bool
	// Dirs are the checkout's paths, if the depfile names any.
	Dirs []string
}

// A Writer writes a result.
type Writer struct {
	w *bufio.Writer // which keeps its first error for Flush
}

// NewWriter begins a result.
func NewWriter(to io.Writer, h Header) *Writer {
	w := bufio.NewWriterSize(to, 64<<10)
	var flags uint64
	if h.IgnoresStdin {
		flags = ignoresStdin
	}
	dirs := ""
	for _, dir := range h.Dirs {
		dirs += dir + "\x00"
	}
	_ = writeNumber(w, flags)
	_ = writeText(w, dirs)
	return &Writer{w}
}

// AddLink adds a symbolic link.
func (w *Writer) AddLink(path, text string) error {
	w.begin(path, isLink)
	return writeText(w.w, text)
}

// AddContent adds a file or a folder. With linked, the command wrote it through a
// symbolic link at path.
func (w *Writer) AddContent(ctx context.Context, path string, content *tree.Listing, linked bool) error {
	mode := uint64(content.Mode.Perm())
	if linked {
		mode |= throughLink
	}
	if content.Mode.IsDir() {
		w.begin(path, mode|isFolder)
		return writeSection(w.w, func(w io.Writer) error { return content.Write(ctx, w) })
	}
	w.begin(path, mode)
	_ = writeNumber(w.w, uint64(content.Size))
	return content.Write(ctx, w.w)
}

func (w *Writer) begin(path string, mode uint64) {
	_ = writeText(w.w, path)
	_ = writeNumber(w.w, mode)
}

// Finish adds the log, and ends the result.
func (w *Writer) Finish(log io.Reader) error {
	_ = writeText(w.w, "")
	err := writeSection(w.w, func(w io.Writer) error {
		_, err := io.Copy(w, log)
		return err
	})
	if err != nil {
		return err
	}
	return w.w.Flush()
}
