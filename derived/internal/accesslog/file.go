package accesslog

import (
	"errors"
	"io/fs"
	"math/rand/v2"
	"os"
	"syscall"

	"github.com/larder/larder/internal/store/word"
	"github.com/larder/larder/internal/vfs"
)

const magic = "DRVA\x00\x00\x00\x01"

const (
	idOffset   = len(magic)
	gateOffset = idOffset + word.Size
	headerSize = 64

	// fileSize weighs how often a run of hits needs a transaction against how long that one takes.
	fileSize = 256 << 10

	// Capacity is how many records a file holds.
	Capacity = (fileSize - headerSize) / recordSize
)

// A gate is the value of the word that decides who may append.
type gate uint64

const (
	pausedFlag gate = 1 << 16
	onePause        = pausedFlag << 1

	firstGate = onePause | pausedFlag
)

// count is within the file even if the gate is damaged.
func (g gate) count() int     { return min(int(g%pausedFlag), Capacity) }
func (g gate) paused() bool   { return g&pausedFlag != 0 }
func (g gate) pauses() uint64 { return uint64(g / onePause) }

// A file is a mapped log. Whatever touches its data runs under guard.
type file struct {
	data     vfs.Mapping
	info     fs.FileInfo
	id       uint64
	writable bool
	faulty   bool // it has been cut short, or its disk has no room to change it
}

// open maps the file at path, for reading alone unless it can and may be written. It returns nil if
// there is nothing there that this user can read as a log.
func open(fsys vfs.FS, path string, mayWrite bool) (f *file, err error) {
	if mayWrite {
		f, err = openAs(fsys, path, os.O_RDWR)
	}
	if !mayWrite || vfs.IsReadOnly(err) || vfs.IsFull(err) {
		f, err = openAs(fsys, path, os.O_RDONLY)
	}
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, fs.ErrPermission) || errors.Is(err, syscall.EISDIR) {
		return nil, nil
	}
	return f, err
}

func openAs(fsys vfs.FS, path string, flag int) (*file, error) {
	handle, err := fsys.OpenFile(path, flag, 0)
	if err != nil {
		return nil, err
	}
	defer func() { _ = handle.Close() }() // nothing was written through it
	return mapFile(handle, flag == os.O_RDWR)
}

// mapFile returns nil for a file that is not a log.
func mapFile(handle vfs.File, writable bool) (*file, error) {
	info, err := handle.Stat()
	if err != nil || !info.Mode().IsRegular() || info.Size() != fileSize {
		return nil, err
	}
	f := &file{info: info, writable: writable}
	f.data, err = handle.Map(fileSize, writable)
	if err != nil {
		return nil, err
	}
	_ = f.guard(func() {
		if string(f.data[:idOffset]) == magic {
			f.id = le.Uint64(f.data[idOffset:])
		}
	})
	if f.id == 0 {
		return nil, f.data.Close()
	}
	return f, nil
}

// create puts an empty, paused log at path. It is not synced, since a power loss may cost the
// latest accesses.
func create(fsys vfs.FS, path string) (*file, error) {
	temp := path + ".new"
	_ = fsys.Remove(temp) // a killed process may have left it
	f, err := createAt(fsys, temp)
	if err == nil {
		err = fsys.Rename(temp, path)
	}
	if err == nil {
		return f, nil
	}
	if f != nil {
		_ = f.data.Close()
	}
	_ = fsys.Remove(temp)
	return nil, err
}

func createAt(fsys vfs.FS, path string) (*file, error) {
	handle, err := fsys.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o666)
	if err != nil {
		return nil, err
	}
	defer func() { _ = handle.Close() }() // the mapping shows whether the header has been written
	if err := handle.Allocate(fileSize); err != nil {
		return nil, err
	}
	header := le.AppendUint64(le.AppendUint64([]byte(magic), max(rand.Uint64(), 1)), uint64(firstGate))
	if _, err := handle.WriteAt(header, 0); err != nil {
		return nil, err
	}
	f, err := mapFile(handle, true)
	if f == nil && err == nil {
		err = vfs.ErrFault
	}
	return f, err
}

// guard runs fn. After a memory fault the file takes no more records.
func (f *file) guard(fn func()) (err error) {
	defer func() { f.faulty = f.faulty || err != nil }()
	defer vfs.CatchFault(vfs.TrapFaults(), &err, nil)
	fn()
	return nil
}

func (f *file) takesRecords() bool { return f.writable && !f.faulty }

func (f *file) gate() gate { return gate(word.At(f.data, gateOffset).Load()) }

func (f *file) swapGate(old, next gate) bool {
	return word.At(f.data, gateOffset).CompareAndSwap(uint64(old), uint64(next))
}

// reserve returns the number of a new record, unless the log is full or the ticket has run out.
func (f *file) reserve(t Ticket) (i int, ok bool) {
	for {
		g := f.gate()
		if g.pauses() != t.pauses && !t.anyway || g.count() < t.First || g.count() >= Capacity {
			return 0, false
		}
		if f.swapGate(g, g+1) {
			return g.count(), true
		}
	}
}

// pause closes the gate. If that has fewer records than have been applied, as after a power loss, no transaction
// would read the next ones. So pause then makes the log full, and it gets replaced.
func (f *file) pause(applied int) gate {
	for {
		g := f.gate()
		paused := (g + onePause) | pausedFlag
		if g.count() < applied {
			paused += gate(Capacity - g.count())
		}
		if f.swapGate(g, paused) {
			return paused
		}
	}
}

// resume opens the gate, unless it has been paused again.
func (f *file) resume(paused gate) {
	for {
		g := f.gate()
		if g.pauses() != paused.pauses() || f.swapGate(g, g&^pausedFlag) {
			return
		}
	}
}

func (f *file) record(i int) *slot { return (*slot)(f.data[headerSize+i*recordSize:]) }
