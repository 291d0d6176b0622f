package tier

import (
	"io"
	"time"
)

// A File is an object's content as the cache stores it: a Zstandard stream if
// the object is Compressed, and otherwise plain.
type File interface {
	io.ReaderAt
	io.Closer
}

// An Opener opens an object's File, or fails with fs.ErrNotExist if that has
// been evicted. It may be called on any goroutine until Close returns.
type Opener func() (File, error)

// A job is one object to upload. Only the goroutine that runs it, or else the
// holder of queue.mu, may use it.
type job struct {
	Object
	key  string
	open Opener
	file File // nil unless it was opened when the job was queued

	// A check uploads the object only if the remote lacks it. Any other job is a save.
	isCheck bool
	// An expected check is of an object that the remote is believed to have.
	expected bool

	missing   bool // a check has found that the remote lacks it
	sent      bool // its record has arrived
	inline    bool // its record on the remote is known to have the content
	inHistory bool // its name's history needs nothing of this job

	tries        int   // that failed
	ownFaults    int   // those that failed although other uploads had succeeded since the last
	successes    int64 // of all uploads, when the last try failed
	firstFailure time.Time
	notBefore    time.Time // of the next try
	err          error     // of the last try
}

const jobOverhead = 512

// weight is about how many bytes j takes while it waits.
func (j *job) weight() int { return jobOverhead + j.identity().weight() + len(j.Times) }

// postpone counts a try, and sets the time of the next.
func (j *job) postpone() {
	j.tries++
	j.notBefore = time.Now().Add(pauseAfter(j.tries))
}

// openFile returns the file that j holds, or else opens it until done is called.
func (j *job) openFile() (file File, done func(), err error) {
	if j.file != nil {
		return j.file, func() {}, nil
	}
	file, err = j.open()
	return file, func() { _ = file.Close() }, err // it is only read
}

func (j *job) close() {
	if j.file != nil {
		_ = j.file.Close() // it was only read
	}
}
