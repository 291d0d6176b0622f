package lrudisk

import (
	"bytes"
	"errors"
	"io/fs"

	"github.com/larder/larder/internal/vfs"
	"github.com/larder/larder/lrudisk/internal/blocksum"
	"github.com/larder/larder/lrudisk/internal/cachedir"
	"github.com/larder/larder/lrudisk/internal/index"
)

// A spool holds a value that a fill writes, and loses none of it whatever the disk
// does, because the callers need it even if the cache cannot keep it. A small value
// stays in memory, and a large one goes to a scratch file. Once that fails, the
// rest goes to memory.
type spool struct {
	dir    *cachedir.Dir
	digest blocksum.Digest

	file       vfs.File // has the first inFile bytes; nil if there are none
	isExternal bool     // another program was to write the file, and has not been seen to
	path       string   // of the scratch file, until it is renamed or deleted
	inFile     int64
	rest       []byte
	fault      error // why a large value is not all in the file
}

func (s *spool) write(p []byte) {
	_, _ = s.digest.Write(p) // it cannot fail
	if s.file == nil && s.fault == nil && s.digest.Size > index.MaxPackedSize {
		s.createFile()
		s.rest = s.writeFile(s.rest)
	}
	s.rest = append(s.rest, s.writeFile(p)...)
}

func (s *spool) createFile() {
	f, path, err := s.dir.CreateScratch(func(vfs.File) error { return nil })
	if err != nil {
		s.fault = err
		return
	}
	s.file, s.path = f, path
}

// writeFile returns what is left of p for memory to take.
func (s *spool) writeFile(p []byte) []byte {
	if s.file == nil || s.fault != nil || len(p) == 0 {
		return p
	}
	var n int
	n, s.fault = s.file.Write(p)
	s.inFile += int64(n)
	return p[n:]
}

// reserve returns a path at which another program can write the value.
func (s *spool) reserve() (string, error) {
	s.createFile()
	if s.fault != nil {
		return "", s.fault
	}
	s.close()
	s.file, s.isExternal = nil, true
	return s.path, s.dir.FS.Remove(s.path)
}

// adopt takes over what another program has written at the reserved path, if any.
func (s *spool) adopt() (err error) {
	if !s.isExternal {
		return nil
	}
	s.digest, err = digestFile(s.dir.FS, s.path)
	if err == nil {
		s.inFile, s.isExternal = s.digest.Size, false
		s.file, err = vfs.Open(s.dir.FS, s.path)
	}
	return err
}

// ReadAt may be called concurrently, once the writing has ended.
func (s *spool) ReadAt(p []byte, offset int64) (n int, err error) {
	if offset < s.inFile {
		n, err = s.file.ReadAt(p[:min(int64(len(p)), s.inFile-offset)], offset)
		if err != nil || n == len(p) {
			return n, err
		}
	}
	more, err := bytes.NewReader(s.rest).ReadAt(p[n:], offset+int64(n)-s.inFile)
	return n + more, err
}

// unlink deletes the scratch file's name. The spool stays readable.
func (s *spool) unlink() {
	if s == nil || s.path == "" {
		return
	}
	if err := s.dir.FS.Remove(s.path); !errors.Is(err, fs.ErrNotExist) {
		s.dir.WarnUndeleted(err)
	}
	s.path = ""
}

func (s *spool) close() {
	if s != nil && s.file != nil {
		_ = s.file.Close() // checksums catch a write that is lost here
	}
}
