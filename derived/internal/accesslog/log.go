// Package accesslog lets the processes of a derived cache record hits without a
// lock or a system call, in a file that they all map.
//
//	ticket, state := log.Ticket()
//	// Look the object up in the index.
//	if state == accesslog.Open && log.Append(ticket, &record) {
//		// No transaction has begun since the ticket was taken.
//	}
//
// A transaction on the index pauses the log, applies its records to the index,
// does its own work and resumes the log. So it knows of every hit before it,
// and no hit is recorded for an object that it is evicting.
//
// The file is
//
//	magic(8) id(8) gate(8) unused(40) { record(48) }
//	gate: pauses<<17 | paused<<16 | number of records
//
// A writer reserves the next record by a compare-and-swap on the gate, fills it
// in, and seals it by another. A transaction seals as abandoned any record that
// is still open, so a writer that is stopped or killed holds up nobody. No
// record is ever used twice: a full file is replaced, and stays paused.
package accesslog

import (
	"cmp"
	"errors"
	"io/fs"
	"path/filepath"
	"sync"
	"time"

	"github.com/larder/larder/internal/vfs"
)

// A Position is a place in the log. The zero Position is that of no log.
type Position struct {
	File uint64 // the file's random ID
	Next int    // how many records come before
}

// A Log is one process's connection to the file, which need not exist. It is safe for concurrent
// use, except that Pause, Renew and Resume are for the one transaction that is running.
type Log struct {
	fs     vfs.FS
	path   string
	direct func() bool // every process that maps the file sees the same memory

	mu        sync.Mutex // a leaf
	file      *file      // nil if there is none that can be read
	pausedAt  gate       // as Pause left it, or zero
	postponed int        // how many calls of NeedsRenewal are still to report false
	closed    bool
}

// New returns the Log at path. It does no I/O.
func New(fsys vfs.FS, path string) *Log {
	return &Log{fs: fsys, path: path, direct: sync.OnceValue(func() bool { return !vfs.MountOf(filepath.Dir(path)).Indirect })}
}

// A State says whether a log takes records.
type State int

// The states of a log.
const (
	Unusable   State = iota // it is missing, full or cannot be written
	PausedHere              // by a transaction of this Log's
	Paused                  // by another, which is running or was killed
	Open
)

// A Ticket stands for the time from its issue to the start of the next transaction.
type Ticket struct {
	File   uint64
	First  int // if set, the log takes no record at a place before this
	pauses uint64
	anyway bool
}

// Anyway returns a ticket for a file that holds even while a transaction is running. That transaction
// may not see the record, but the next does.
func Anyway(file uint64) Ticket { return Ticket{File: file, anyway: true} }

// Ticket is called before the look-up whose outcome is to be recorded.
func (l *Log) Ticket() (t Ticket, state State) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.file == nil {
		_ = l.openLocked() // the transaction that follows meets the error again
	}
	if l.file == nil || !l.file.takesRecords() {
		return t, Unusable
	}
	_ = l.file.guard(func() {
		switch g := l.file.gate(); {
		case g.count() >= Capacity:
		case g.paused() && g.pauses() == l.pausedAt.pauses():
			state = PausedHere
		case g.paused():
			state = Paused
		default:
			t, state = Ticket{File: l.file.id, pauses: g.pauses()}, Open
		}
	})
	return t, state
}

// Append adds r, unless the ticket has run out or the log is full. It first moves r.Time past that
// of the record before, as [Later] does.
func (l *Log) Append(t Ticket, r *Record) (appended bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	f := l.file
	if f == nil || f.id != t.File || !f.takesRecords() {
		return false
	}
	_ = f.guard(func() {
		i, ok := f.reserve(t)
		if !ok {
			return
		}
		if i > 0 {
			r.Time = Later(r.Time, f.record(i-1).time())
		}
		appended = f.record(i).write(f.id, r)
	})
	return appended
}

// Later returns now, or if that is not after last, the moment that is. Both are Unix nanoseconds.
// Only a clock that has been set back by a second or more makes the result go back.
func Later(now, last int64) int64 {
	if now <= last && last-now < int64(time.Second) {
		return last + 1
	}
	return now
}

// Read calls visit with each record from a position on. If the file is not that of the position, it
// starts at the first record. It leaves out records that are damaged, abandoned or still being written.
// The function must not use the Log or keep r.
func (l *Log) Read(from Position, visit func(r *Record)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.readLocked(from, 0, visit)
}

// ReadPaused is like Read, but stops at the records that Pause has made final. It returns the position
// after them.
func (l *Log) ReadPaused(from Position, visit func(r *Record)) (end Position) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.readLocked(from, l.pausedAt, visit)
}

// readLocked reads as far as a gate says, or the present one if that is zero.
func (l *Log) readLocked(from Position, until gate, visit func(r *Record)) (end Position) {
	f := l.file
	if f == nil {
		return Position{}
	}
	end.File = f.id
	if from.File == f.id {
		end.Next = from.Next
	}
	_ = f.guard(func() { // a fault costs the records from there on
		var r Record
		for count := cmp.Or(until, f.gate()).count(); end.Next < count; end.Next++ {
			if f.record(end.Next).read(f.id, &r) {
				visit(&r)
			}
		}
	})
	return end
}

// Follow switches to the file that is in place now, unless the one that is mapped has this ID. It
// reports whether the mapped one then has it.
func (l *Log) Follow(id uint64) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if id != 0 && (l.file == nil || l.file.id != id) {
		_ = l.refreshLocked() // the next transaction meets the error again
	}
	return l.file != nil && l.file.id == id
}

// Pause voids all tickets, and makes the records from a position on final. It needs the index's lock.
//
// A process that cannot write to the file cannot pause it. Until it has replaced the file, a hit
// that coincides with one of its transactions may go unnoticed by that.
func (l *Log) Pause(from Position) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.pausedAt = 0
	if err := l.refreshLocked(); err != nil || l.file == nil || !l.file.writable {
		return err
	}
	f := l.file
	if from.File != f.id {
		from.Next = 0
	}
	_ = f.guard(func() {
		l.pausedAt = f.pause(from.Next)
		for i := from.Next; i < l.pausedAt.count(); i++ {
			f.record(i).abandon()
		}
	})
	return nil
}

// Resume undoes Pause, unless another transaction has paused the log since. It needs no lock.
func (l *Log) Resume() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.file != nil && l.pausedAt != 0 {
		_ = l.file.guard(func() { l.file.resume(l.pausedAt) })
	}
	l.pausedAt = 0
}

// postponement keeps a full disk from being asked for a new file at every hit.
const postponement = 256

// NeedsRenewal reports whether a paused log is [Unusable], and a new file is worth trying.
func (l *Log) NeedsRenewal() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.postponed > 0 {
		l.postponed--
		return false
	}
	return (l.file == nil || !l.file.takesRecords() || l.pausedAt.count() >= Capacity) && l.direct()
}

// Renew replaces the file of a paused log, whose records have all been applied, by an empty one that
// is paused too. It returns the position of its start.
func (l *Log) Renew() (Position, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	f, err := create(l.fs, l.path)
	if err != nil {
		l.postponed = postponement
		return Position{}, err
	}
	l.switchLocked(f)
	l.pausedAt = firstGate
	return Position{File: f.id}, nil
}

// Close unmaps the file.
func (l *Log) Close() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.switchLocked(nil)
	l.closed = true
}

// refreshLocked maps the file that is at the path now, if there is one.
func (l *Log) refreshLocked() error {
	if l.file != nil {
		if err := vfs.StillAt(l.fs, l.path, l.file.info); !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return l.openLocked()
}

func (l *Log) openLocked() error {
	if l.closed {
		return nil
	}
	f, err := open(l.fs, l.path, l.direct())
	l.switchLocked(f)
	return err
}

func (l *Log) switchLocked(next *file) {
	if l.file != nil {
		_ = l.file.data.Close() // it fails only for a range that is not mapped
	}
	l.file, l.pausedAt = next, 0
}
