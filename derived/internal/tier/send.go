package tier

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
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

	// Only this many objects above largeUpload bytes are sent at once, so that each
	// makes progress on a slow link.
	largeUpload     = 128 << 10
	maxLargeUploads = 8
)

// A sender moves single objects to the remote.
type sender struct {
	ctx    context.Context
	client *client
	state  stateDir

	records ordering
	locks   *keyLocks // for the keys that are being written
	// Semaphores. A job takes large first.
	large, compressing chan struct{}
}

func newSender(ctx context.Context, c *client, state stateDir, locks *keyLocks, records ordering) *sender {
	return &sender{
		ctx: ctx, client: c, state: state, locks: locks, records: records,
		large: make(chan struct{}, maxLargeUploads), compressing: make(chan struct{}, min(runtime.GOMAXPROCS(0), maxLargeUploads)),
	}
}

func acquire(semaphore chan struct{}) (release func()) {
	semaphore <- struct{}{}
	return func() { <-semaphore }
}

// send stores the content and then the record, so that no reader finds a record
// whose content has yet to come.
func (s *sender) send(j *job) (transfer, error) {
	if j.Size > largeUpload {
		defer acquire(s.large)()
	}
	inline, contentSize, err := s.sendContent(j)
	if err != nil {
		return transfer{}, err
	}
	encoded, err := record{j.Object, inline}.encode()
	if err == nil {
		err = s.client.putTimes(s.ctx, encoded, j.Times)
	}
	if err == nil {
		err = s.client.putBytes(s.ctx, j.key, encoded, s.records)
	}
	return transfer{recordSize: len(encoded), contentSize: contentSize, inline: len(inline) > 0}, err
}

// encode returns a record of an object whose content either rides in it or is on the remote.
func (s *sender) encode(ctx context.Context, obj Object, open Opener, inline bool) ([]byte, error) {
	var stream bytes.Buffer
	if inline {
		if err := s.writeStream(ctx, &stream, &job{Object: obj, open: open}); err != nil {
			return nil, err
		}
	}
	return record{obj, stream.Bytes()}.encode()
}

// isWhole reports whether the remote has a record for j's object, and the content that it names.
func (s *sender) isWhole(j *job) (bool, error) {
	found, err := s.client.has(s.ctx, j.key)
	if !found || j.inline || j.Size+j.Size/64 <= maxInline {
		return found, err
	}
	found, err = s.client.has(s.ctx, contentKey(j.Digest))
	if found || err != nil {
		return found, err
	}
	// That does no harm if the record has the content, or is of another machine's object.
	b, err := s.client.getHeader(s.ctx, j.key)
	if errors.Is(err, errAbsent) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	var h header
	_, err = binary.Decode(b, binary.BigEndian, &h)
	j.inline = err == nil && h.Flags&flagInline != 0
	return j.inline || err == nil && h.Digest != j.Digest, nil
}

// sendContent returns j's compressed content if it can ride in the record.
// Otherwise it sends that, unless the remote has it, and returns how many bytes
// it sent. It asks each time, since the store may drop anything at any moment.
func (s *sender) sendContent(j *job) (inline []byte, sent int64, err error) {
	var stream bytes.Buffer
	if j.Size <= maxInMemory {
		release := acquire(s.compressing)
		err := s.writeStream(s.ctx, &stream, j)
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
		sent, err = int64(stream.Len()), s.client.putBytes(s.ctx, key, stream.Bytes(), anyOrder)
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
	if err := s.writeStream(s.ctx, f, j); err != nil {
		return 0, err
	}
	size, err = f.Seek(0, io.SeekCurrent)
	if err != nil {
		return 0, err
	}
	return size, s.client.put(s.ctx, key, f, size, anyOrder)
}

func (s *sender) writeStream(ctx context.Context, dst io.Writer, j *job) error {
	file, done, err := j.openFile()
	if err != nil {
		return err
	}
	defer done()
	return writeStream(ctx, s.client.zstd, dst, io.NewSectionReader(file, 0, math.MaxInt64), j.Compressed, j.Object)
}
