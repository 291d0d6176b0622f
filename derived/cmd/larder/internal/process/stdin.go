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
	typ            fs.FileMode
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
	if err != nil {
		return in
	}
	in.typ = info.Mode().Type()
	switch {
	case in.typ.IsRegular():
		in.offset, _ = f.Seek(0, io.SeekCurrent) // a regular file has an offset
		in.length = info.Size() - in.offset
	case in.isPipe():
		in.pipe = peekPipe(f)
	}
	return in
}

func (in Stdin) isPipe() bool { return in.typ&(fs.ModeNamedPipe|fs.ModeSocket) != 0 }

// Content returns what a regular file had left at Peek, or nil if that was nothing.
func (in Stdin) Content() io.Reader {
	if in.length <= 0 {
		return nil
	}
	return io.NewSectionReader(in.file, in.offset, 1<<62)
}

// MayHaveData reports whether a pipe had something to read at Peek, or could still get it.
func (in Stdin) MayHaveData() bool { return in.isPipe() && (in.pipe.waiting > 0 || !in.pipe.ended) }

// Watch returns a function, to be called once, that reports whether a pipe or the
// terminal may have given someone data since Peek.
func (in Stdin) Watch() (mayHaveBeenRead func() bool) {
	isTerminal := in.typ&fs.ModeCharDevice != 0 && isForeground(in.file)
	var wasRead func() bool
	if isTerminal || in.MayHaveData() && in.typ != fs.ModeSocket {
		wasRead = watchReads(in.file)
	}
	switch {
	case wasRead != nil:
		// Older kernels do not report a splice, but that too leaves less in the pipe.
		return func() bool { return wasRead() || !isTerminal && peekPipe(in.file).waiting < in.pipe.waiting }
	case !in.MayHaveData():
		return func() bool { return false }
	}
	// Only the pipe's level can show a read, and a writer that is still there may have filled it up again.
	mayRefill := in.pipe.waiting > 0 && !in.pipe.ended
	return func() bool { return mayRefill || peekPipe(in.file) != in.pipe }
}
