package process

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"os"
	"sync"
)

// maxLogInMemory is the size at which a log moves to a temporary file.
const maxLogInMemory = 4 << 20

// A Log holds a command's output in the order in which it came. Each piece is a
// byte, 0 for standard output and 1 for standard error, its length as 4
// big-endian bytes, and the text. The zero Log is empty. Call Close.
type Log struct {
	mu     sync.Mutex // held by add, which both streams call
	memory []byte
	file   *os.File // has all of it, if set
	size   int64
	err    error // why something is missing
}

func (l *Log) add(stream byte, text []byte) {
	l.mu.Lock()
	defer l.mu.Unlock()
	// Reader reports a failure, and the command must go on.
	_, _ = l.Write(binary.BigEndian.AppendUint32([]byte{stream}, uint32(len(text))))
	_, _ = l.Write(text)
}

func (l *Log) fail(err error) { l.err = err }

// Write takes back the bytes that another Log's Reader gave.
func (l *Log) Write(p []byte) (int, error) {
	if l.err == nil && l.file == nil && len(l.memory)+len(p) > maxLogInMemory {
		l.err = l.spill()
	}
	switch {
	case l.err != nil:
	case l.file != nil:
		_, l.err = l.file.Write(p)
	default:
		l.memory = append(l.memory, p...)
	}
	if l.err != nil {
		return 0, l.err
	}
	l.size += int64(len(p))
	return len(p), nil
}

func (l *Log) spill() (err error) {
	l.file, err = os.CreateTemp("", "larder-log-")
	if err != nil {
		return err
	}
	_ = os.Remove(l.file.Name()) // so that a kill leaves nothing; on Windows, Close does it
	_, err = l.file.Write(l.memory)
	l.memory = nil
	return err
}

// Size returns the number of bytes that Reader gives.
func (l *Log) Size() int64 { return l.size }

// Reader returns the log's bytes, unless some could not be kept.
func (l *Log) Reader() (io.Reader, error) {
	if l.file != nil {
		return io.NewSectionReader(l.file, 0, l.size), l.err
	}
	return bytes.NewReader(l.memory), l.err
}

// Replay writes the output again.
func (l *Log) Replay(stdout, stderr io.Writer) error {
	r, err := l.Reader()
	for err == nil {
		var head [5]byte
		_, err = io.ReadFull(r, head[:])
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err == nil {
			_, err = io.CopyN([]io.Writer{stdout, stderr}[head[0]&1], r, int64(binary.BigEndian.Uint32(head[1:])))
		}
	}
	return err
}

// Close removes the temporary file, if there is one.
func (l *Log) Close() {
	if l.file != nil {
		_ = l.file.Close() // nothing in it is wanted any more
		_ = os.Remove(l.file.Name())
	}
}
