package runner

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"

	"github.com/larder/larder/derived/cmd/larder/internal/process"
	"github.com/larder/larder/derived/internal/tree"
	"github.com/larder/larder/internal/vfs"
)

// A result is one object, so that it is there whole or not at all, and one
// request fetches it. Numbers are unsigned varints.
//
//	number   flags
//	section  the checkout's paths, each followed by a zero byte, if the depfile names any
//	for each output, in the order of their names:
//	  number   permission bits and flags
//	  section  a file's content, a folder's archive, or a link's text
//	section  the log of what the command printed
const (
	// ignoresStdin means that the command had a pipe for standard input, with data in it or
	// still to come, and took nothing from it.
	ignoresStdin = 1 << 0

	isFolder   = 1 << 9
	isLink     = 1 << 10
	behindLink = 1 << 11 // the command reached it through a link
)

// pack writes the result of the command that has just succeeded.
func (r *run) pack(ctx context.Context, to io.Writer, before observation, log *process.Log) error {
	w := bufio.NewWriterSize(to, 64<<10) // which keeps its first error for Flush
	var flags uint64
	if r.stdin.MayHaveData() {
		flags = ignoresStdin
	}
	_ = writeNumber(w, flags)
	_ = writeText(w, strings.Join(append(r.depfileDirs(), ""), "\x00"))
	for i, o := range r.outputs {
		// A link that the command made is an output. One that it found is the way to an output.
		link, old := linkStamp(o.name), before.outputs[i]
		var err error
		switch {
		case link != 0 && link != old.link && !o.folder:
			err = packLink(w, o)
		case old.listing != nil && old.listing.Unchanged(ctx) == nil:
			err = fmt.Errorf("the command did not write the output %q, which may be from other inputs", o.name)
		default:
			err = packContent(ctx, w, o, link != 0)
		}
		if err != nil {
			return err
		}
	}
	err := writeSection(w, func(w io.Writer) error {
		text, err := log.Reader()
		if err == nil {
			_, err = io.Copy(w, text)
		}
		return err
	})
	if err != nil {
		return err
	}
	return w.Flush()
}

func packLink(w *bufio.Writer, o output) error {
	text, err := os.Readlink(o.name)
	if err != nil {
		return err
	}
	return errors.Join(writeNumber(w, isLink), writeText(w, text))
}

func packContent(ctx context.Context, w *bufio.Writer, o output, throughLink bool) error {
	listing, err := tree.Scan(ctx, vfs.OS, o.name)
	if errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("the command did not create the output %q", o.name)
	} else if err != nil {
		return err
	}
	mode := uint64(listing.Mode.Perm())
	if listing.Mode.IsDir() {
		mode |= isFolder
	}
	if throughLink {
		mode |= behindLink
	}
	if err := writeNumber(w, mode); err != nil {
		return err
	}
	return writeSection(w, func(w io.Writer) error { return listing.Write(ctx, w) })
}

func writeText(w *bufio.Writer, text string) error {
	return writeSection(w, func(w io.Writer) error {
		_, err := io.WriteString(w, text)
		return err
	})
}
