package process

import (
	"io"
	"io/fs"
	"os"
)

// A Stdin is what can be known of standard input without taking anything from it.
// It may well be meant for another program, as in "ls | while read f; do ...".
type Stdin struct {
	file           *os.File
	offset, length int64 // of what is left of a regular file
	isPipe         bool
	pipe           pipeState
}

type pipeState struct {
	waiting int  // bytes
	ended   bool // no more can come
}

// Peek looks at f, which may be nil.
func Peek(f *os.File) Stdin {
	in := Stdin{file: f}
	if f == nil {
		return in
	}
	info, err := f.Stat()
	switch {
	case err != nil:
	case info.Mode().IsRegular():
		in.offset, _ = f.Seek(0, io.SeekCurrent) // a regular file has an offset
		in.length = info.Size() - in.offset
	case info.Mode()&(fs.ModeNamedPipe|fs.ModeSocket) != 0:
		in.isPipe, in.pipe = true, peekPipe(f)
	}
	return in
}

// Content returns what a regular file had left at Peek, or nil if that was nothing.
func (in Stdin) Content() io.Reader {
	if in.length <= 0 {
		return nil
	}
	return io.NewSectionReader(in.file, in.offset, 1<<62)
}

// MayHaveData reports whether a pipe had something to read at Peek, or could still get it.
func (in Stdin) MayHaveData() bool { return in.isPipe && (in.pipe.waiting > 0 || !in.pipe.ended) }

// Watch returns a function, to be called once, that reports whether a pipe may
// have given someone data since Peek.
func (in Stdin) Watch() (mayHaveBeenRead func() bool) {
	if !in.MayHaveData() {
		return func() bool { return false }
	}
	wasRead := watchReads(in.file)
	return func() bool {
		// A writer that is still there may have made up for what was taken.
		return wasRead() || peekPipe(in.file) != in.pipe || in.pipe.waiting > 0 && !in.pipe.ended
	}
}
