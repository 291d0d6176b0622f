package tier

import (
	"bytes"
	"context"
	"errors"
	"io"
	"io/fs"
	"maps"

	"github.com/larder/larder/internal/errs"
)

const (
	// Content that compresses to maxInline bytes rides in its record, which
	// saves a round trip each way at the price of not being shared. Of the 184
	// archives in a build of net/http, 67 exceed 64 KiB and 15 exceed this.
	maxInline = 256 << 10

	// Content up to maxInMemory is compressed in memory, and the rest to a file.
	maxInMemory = 1 << 20
)

var errBacklog = errors.New("too many uploads are waiting")

// Upload sends obj to the remote in the background, and never waits for the
// network. Of the objects with one name and set of attributes, the last passed
// to Upload is the last to arrive.
//
// open returns the content, as a Zstandard stream if obj is Compressed, or an
// error matching fs.ErrNotExist if that has been evicted. It is called before Upload returns or on another goroutine,
// until Close returns.
func (t *Tier) Upload(obj Object, open func() (io.ReadCloser, error)) {
	if t == nil || t.opts.ReadOnly {
		return
	}
	obj.Attrs = maps.Clone(obj.Attrs)
	j := &job{Object: obj, key: recordKey(obj.Name, obj.Attrs), open: open}
	if t.queue.isShort() {
		if content, err := open(); err == nil { // else the worker tries, and reports
			j.content = content
		}
	}
	dropped := t.queue.add(j)
	if dropped == nil {
		return
	}
	dropped.close()
	if dropped == j && t.fetching.Err() == nil {
		t.fault("upload", obj.Name, errBacklog)
	} else {
		t.skipped.Add(1)
	}
}

// upload runs one job and accounts for it.
func (t *Tier) upload(j *job) (sent bool) {
	defer j.close()
	if err := context.Cause(t.uploading); err != nil {
		t.fault("upload", j.Name, err)
		return false
	}
	a, ok := t.admit(&t.writes)
	if !ok {
		t.skipped.Add(1)
		return false
	}
	if j.content == nil {
		content, err := j.open()
		if errors.Is(err, fs.ErrNotExist) {
			t.skipped.Add(1)
			return false
		} else if err != nil {
			t.fault("upload", j.Name, err)
			return false
		}
		j.content = content
	}
	err := t.send(j)
	if err == nil {
		t.writes.succeed(a)
		t.uploads.Add(1)
		return true
	}
	// A store that refuses one size is still good for the others.
	if errors.As(err, new(remoteError)) && !errors.Is(err, errs.TooLarge) {
		t.blame(&t.writes, a, err)
	}
	t.fault("upload", j.Name, err)
	return false
}

// send stores the content and then the record, so that no reader finds a record
// whose content has yet to come.
func (t *Tier) send(j *job) error {
	rec := record{Object: j.Object}
	var err error
	if j.Size > maxInMemory {
		err = t.sendContent(j, func(key string) error { return t.putSpooled(key, j) })
	} else {
		rec.inline, err = t.sendSmall(j)
	}
	if err != nil {
		return err
	}
	b, err := rec.encode()
	if err != nil {
		return err
	}
	return t.putBytes(j.key, b)
}

// sendSmall returns j's compressed content if it can ride in the record, and
// otherwise sends it.
func (t *Tier) sendSmall(j *job) (inline []byte, err error) {
	var stream bytes.Buffer
	if err := writeStream(t.uploading, t.opts.Zstd, &stream, j.content, j.Compressed, j.Object); err != nil {
		return nil, err
	}
	if stream.Len() <= maxInline {
		return stream.Bytes(), nil
	}
	return nil, t.sendContent(j, func(key string) error { return t.putBytes(key, stream.Bytes()) })
}

// sendContent calls put unless the remote has j's content already. It asks each
// time, since the store may have dropped what it had a moment ago.
func (t *Tier) sendContent(j *job, put func(key string) error) error {
	key := contentKey(j.Digest)
	defer t.queue.lockContent(key)()
	if !t.notes.isDamaged(key) {
		if found, err := t.has(key); found || err != nil {
			return err
		}
		return put(key)
	}
	if err := put(key); err != nil {
		return err
	}
	t.notes.clearDamaged(key)
	return nil
}

func (t *Tier) putBytes(key string, b []byte) error {
	return t.put(key, bytes.NewReader(b), int64(len(b)))
}

// putSpooled compresses to a file first: stores want the length in advance, and
// to read the body again on a retry.
func (t *Tier) putSpooled(key string, j *job) error {
	f, discard, err := t.notes.spool()
	if err != nil {
		return err
	}
	defer discard()
	if err := writeStream(t.uploading, t.opts.Zstd, f, j.content, j.Compressed, j.Object); err != nil {
		return err
	}
	size, err := f.Seek(0, io.SeekCurrent)
	if err != nil {
		return err
	}
	return t.put(key, f, size)
}
