package tier

import (
	"bytes"
	"context"
	"io"
	"math"
	"runtime"
)

const (
	// Content that compresses to maxInline bytes rides in its record, which
	// saves a round trip each way at the price of not being shared. Of the 184
	// archives in a build of net/http, 67 exceed 64 KiB and 15 exceed this.
	maxInline = 256 << 10

	// Content up to maxInMemory is compressed in memory, and the rest to a file.
	maxInMemory = 1 << 20

	// Only this many objects above bulky bytes are sent at once, so that each
	// makes progress on a slow link.
	bulky    = 128 << 10
	maxBulky = 8
)

// A sender moves single objects to the remote.
type sender struct {
	ctx    context.Context
	client *client
	state  stateDir

	locks keyLocks // for the keys that are being written
	// Semaphores. A job takes bulk first.
	bulk, compressing chan struct{}
}

func newSender(ctx context.Context, c *client, state stateDir) *sender {
	return &sender{
		ctx: ctx, client: c, state: state,
		bulk: make(chan struct{}, maxBulky), compressing: make(chan struct{}, min(runtime.GOMAXPROCS(0), maxBulky)),
	}
}

func acquire(semaphore chan struct{}) (release func()) {
	semaphore <- struct{}{}
	return func() { <-semaphore }
}

// send stores the content and then the record, so that no reader finds a record
// whose content has yet to come. It returns the record, and the size of content
// that it had to store apart.
func (s *sender) send(j *job) (rec record, encoded []byte, contentSize int64, err error) {
	if j.Size > bulky {
		defer acquire(s.bulk)()
	}
	rec.Object = j.Object
	rec.inline, contentSize, err = s.sendContent(j)
	if err == nil {
		encoded, err = rec.encode()
	}
	if err == nil {
		err = s.client.putTimes(s.ctx, encoded, j.Times)
	}
	if err == nil {
		err = s.client.putBytes(s.ctx, j.key, encoded)
	}
	return rec, encoded, contentSize, err
}

// isWhole reports whether the remote has a record for j's object. If so, it
// sends the content where that has a key of its own and is missing.
func (s *sender) isWhole(j *job) (bool, error) {
	found, err := s.client.has(s.ctx, j.key)
	if !found || j.Size+j.Size/64 <= maxInline {
		return found, err
	}
	defer acquire(s.bulk)()
	_, _, err = s.sendContent(j)
	return true, err
}

// sendContent returns j's compressed content if it can ride in the record.
// Otherwise it sends that, unless the remote has it, and returns how many bytes
// it sent. It asks each time, since the store may drop anything at any moment.
func (s *sender) sendContent(j *job) (inline []byte, sent int64, err error) {
	var stream bytes.Buffer
	if j.Size <= maxInMemory {
		release := acquire(s.compressing)
		err := s.writeStream(&stream, j)
		release()
		if err != nil || stream.Len() <= maxInline {
			return stream.Bytes(), 0, err
		}
	}

	key := contentKey(j.Digest)
	defer s.locks.lock(key)() // so that the second of two equal objects finds it there
	damaged := s.state.isDamaged(key)
	if !damaged {
		if found, err := s.client.has(s.ctx, key); found || err != nil {
			return nil, 0, err
		}
	}
	if stream.Len() > 0 {
		sent, err = int64(stream.Len()), s.client.putBytes(s.ctx, key, stream.Bytes())
	} else {
		sent, err = s.putSpooled(key, j)
	}
	if err == nil && damaged {
		s.state.clearDamaged(key)
	}
	return nil, sent, err
}

// putSpooled writes the stream to a file first: stores want the length in
// advance, and to read the body again on a retry.
func (s *sender) putSpooled(key string, j *job) (size int64, err error) {
	f, discard, err := s.state.spool()
	if err != nil {
		return 0, err
	}
	defer discard()
	if err := s.writeStream(f, j); err != nil {
		return 0, err
	}
	size, err = f.Seek(0, io.SeekCurrent)
	if err != nil {
		return 0, err
	}
	return size, s.client.put(s.ctx, key, f, size)
}

func (s *sender) writeStream(dst io.Writer, j *job) (err error) {
	file := j.file
	if file == nil {
		file, err = j.open()
		if err != nil {
			return err
		}
		defer func() { _ = file.Close() }()
	}
	return writeStream(s.ctx, s.client.zstd, dst, io.NewSectionReader(file, 0, math.MaxInt64), j.Compressed, j.Object)
}
