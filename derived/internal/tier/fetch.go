package tier

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"time"
)

// slowAnswer is how long a record may take without counting as a failure. Such
// a record is still used, but a remote that is always this slow costs a build
// of many small steps more than it saves.
const slowAnswer = time.Second

// Fetch looks for the object of exactly this name and these attributes. If the
// remote has one, Fetch passes it to save, with a reader of its plain content
// that fails before its last bytes unless they are right. Content is downloaded
// only if save reads it.
//
// Fetch reports whether save succeeded. A fault of the remote is a miss: the
// error is either ctx's or one that save met by itself.
func (t *Tier) Fetch(ctx context.Context, name string, attrs map[string]string, save func(Object, *Content) error) (bool, error) {
	if t == nil {
		return false, nil
	}
	if t.fetching.Err() != nil || ctx.Err() != nil {
		return false, ctx.Err()
	}
	callCtx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(t.fetching, cancel)()

	key := recordKey(name, attrs)
	a, ok := t.admitFetch(callCtx, key)
	if !ok {
		t.skipped.Add(1)
		return false, ctx.Err()
	}
	rec, fault := t.fetchRecord(callCtx, key, name, attrs)
	slow, absent := a.took() > slowAnswer, errors.Is(fault, errAbsent)
	var saveErr error
	if fault == nil {
		fault, saveErr = t.fetchContent(callCtx, rec, save)
	}

	switch {
	case absent:
		t.misses.Add(1)
	case fault != nil && callCtx.Err() != nil:
		return false, ctx.Err()
	case fault != nil:
		t.blame(&t.reads, a, fault)
		t.fault("fetch", name, fault)
		return false, nil
	case saveErr == nil:
		t.hits.Add(1)
	}
	if !slow {
		t.reads.succeed(a)
	} else if _, resting := t.reads.fail(a, false); resting {
		t.fault("fetch", name, errStalled)
	}
	return !absent && saveErr == nil, saveErr
}

// admitFetch decides whether to ask the remote for key. Until this process's
// save of key has arrived, the remote can only hold what that save superseded.
func (t *Tier) admitFetch(ctx context.Context, key string) (attempt, bool) {
	if sent := t.queue.pending(key); sent != nil {
		select {
		case <-sent:
		case <-time.After(firstTimeout):
			return attempt{}, false
		case <-ctx.Done():
			return attempt{}, false
		}
	}
	if t.queue.failed(key) {
		return attempt{}, false
	}
	return t.admit(&t.reads)
}

func (t *Tier) fetchRecord(ctx context.Context, key, name string, attrs map[string]string) (record, error) {
	d := t.get(ctx, key)
	defer d.close()
	b, err := io.ReadAll(io.LimitReader(d, maxRecord+1))
	if err != nil {
		return record{}, err
	}
	return decodeRecord(b, name, attrs)
}

// fetchContent runs save, and tells the remote's fault from save's own error.
func (t *Tier) fetchContent(ctx context.Context, rec record, save func(Object, *Content) error) (fault, saveErr error) {
	var stream io.Reader = bytes.NewReader(rec.inline)
	var d *download
	if len(rec.inline) == 0 {
		stream = readerFunc(func(p []byte) (int, error) {
			if d == nil {
				d = t.get(ctx, contentKey(rec.Digest))
			}
			return d.Read(p)
		})
	}
	plain := newContent(ctx, t.opts.Zstd, stream, rec.Object)
	defer func() {
		plain.release()
		if d != nil {
			d.close()
		}
	}()
	saveErr = save(rec.Object, plain)
	fault = plain.failure()
	if fault == nil {
		return nil, saveErr
	}
	if d != nil && ctx.Err() == nil && !errors.Is(fault, errAbsent) && !t.opts.ReadOnly {
		t.notes.markDamaged(contentKey(rec.Digest))
	}
	return fmt.Errorf("reading content: %w", fault), nil
}
