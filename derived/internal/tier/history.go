package tier

import (
	"context"
	"crypto/sha256"
	"errors"
	"maps"
	"slices"
	"sync"
)

const (
	maxVariants     = 1000
	maxHistoryBytes = 2 << 20
	maxCandidates   = 8 // that Latest returns from a history
)

// A history lists the sets of attributes with which one name has been uploaded,
// newest first. Its body is:
//
//	the bare record's stamp
//	uint32 count, then for each variant: int64 nanoseconds since 1970, attributes
//
// An object with no attributes, a bare one, is not listed, so that its upload
// stays one request. Instead the history notes which bare record the remote had
// when the newest variant was added. Any other is newer than all the variants.
type history struct {
	bare     stamp
	variants []variant
}

type variant struct {
	saved int64
	attrs map[string]string
}

// A stamp is the SHA-256 of a record's header, or zero if there is no record.
type stamp [sha256.Size]byte

func (h history) encode() []byte {
	var variants []byte
	n := 0
	for _, v := range h.variants {
		if n == maxVariants || len(variants) > maxHistoryBytes {
			break
		}
		variants = appendAttrs(appendInt64(variants, v.saved), v.attrs)
		n++
	}
	return append(appendCount(h.bare[:], n), variants...)
}

func decodeHistory(body []byte) (history, error) {
	p := parser{rest: body}
	h := history{bare: p.digest()}
	h.variants = make([]variant, p.count(maxVariants))
	for i := range h.variants {
		h.variants[i] = variant{p.int64(), p.attrs()}
	}
	if err := p.end(); err != nil {
		return history{}, err
	}
	return h, nil
}

// find returns the place of a variant, or -1.
func (h *history) find(attrs map[string]string) int {
	return slices.IndexFunc(h.variants, func(v variant) bool { return maps.Equal(v.attrs, attrs) })
}

// insert reports whether v is news.
func (h *history) insert(v variant) bool {
	same := h.find(v.attrs)
	if same >= 0 && h.variants[same].saved >= v.saved {
		return false
	}
	if same >= 0 {
		h.variants = slices.Delete(h.variants, same, same+1)
	}
	at := slices.IndexFunc(h.variants, func(old variant) bool { return old.saved <= v.saved })
	if at < 0 {
		at = len(h.variants)
	}
	h.variants = slices.Insert(h.variants, at, v)
	return at < maxVariants
}

// bareStamp returns the stamp of the record that has name and no attributes.
func (c *client) bareStamp(ctx context.Context, name string) (stamp, error) {
	b, err := c.getHeader(ctx, recordKey(name, nil))
	if errors.Is(err, errAbsent) {
		return stamp{}, nil
	}
	return sha256.Sum256(b), err
}

// historyLacks reports whether the history of obj's name is known to leave obj out.
func (c *client) historyLacks(ctx context.Context, obj Object) bool {
	body, err := c.getHint(ctx, historyMagic, historyKey(obj.Name))
	if err != nil && !errors.Is(err, errAbsent) && !errors.Is(err, errHint) {
		return false
	}
	h, _ := decodeHistory(body) // a damaged history lacks everything
	return h.find(obj.Attrs) < 0 && len(h.variants) < maxVariants
}

// A historyWriter adds variants to histories. Those of one name that arrive
// while its history is being written go together in the next write.
type historyWriter struct {
	writing keyLocks

	mu      sync.Mutex
	pending map[*variant]string // with their names
}

func (w *historyWriter) add(ctx context.Context, c *client, obj Object) error {
	mine := &variant{max(obj.Saved.UnixNano(), 0), obj.Attrs}
	w.mu.Lock()
	if w.pending == nil {
		w.pending = make(map[*variant]string)
	}
	w.pending[mine] = obj.Name
	w.mu.Unlock()
	defer w.remove(mine)

	defer w.writing.lock(obj.Name)()
	batch := w.pendingFor(obj.Name)
	if !slices.Contains(batch, mine) {
		return nil
	}
	var bare stamp
	var bareErr error
	var stamping sync.WaitGroup
	stamping.Go(func() { bare, bareErr = c.bareStamp(ctx, obj.Name) })
	defer stamping.Wait()
	err := c.amend(ctx, historyMagic, historyKey(obj.Name), func(body []byte) []byte {
		h, _ := decodeHistory(body) // a damaged history is replaced
		changed := false
		for _, v := range batch {
			changed = h.insert(*v) || changed
		}
		if !changed {
			return nil
		}
		stamping.Wait()
		if bareErr == nil && slices.ContainsFunc(batch, func(v *variant) bool { return v.saved == h.variants[0].saved }) {
			h.bare = bare
		}
		return h.encode()
	})
	if err == nil {
		w.remove(batch...)
	}
	return err
}

func (w *historyWriter) pendingFor(name string) (batch []*variant) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for v, of := range w.pending {
		if of == name {
			batch = append(batch, v)
		}
	}
	return batch
}

func (w *historyWriter) remove(variants ...*variant) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, v := range variants {
		delete(w.pending, v)
	}
}

// Latest returns full sets of attributes that include attrs and with which name
// has been uploaded, newest first. The caller fetches each until one is there.
// attrs itself is always among them, since the first release wrote no history.
func (t *Tier) Latest(ctx context.Context, name string, attrs map[string]string) []map[string]string {
	if t == nil {
		return nil
	}
	ctx, cancel := t.health.join(ctx)
	defer cancel()
	h, bareIsNewest := t.fetcher.readHistory(ctx, name, len(attrs) == 0)
	var found []map[string]string
	if bareIsNewest {
		found = append(found, attrs)
	}
	for _, v := range h.variants {
		if len(found) < maxCandidates && includes(v.attrs, attrs) {
			found = append(found, v.attrs)
		}
	}
	if !slices.ContainsFunc(found, func(full map[string]string) bool { return maps.Equal(full, attrs) }) {
		found = append(found, attrs)
	}
	return found
}

// readHistory returns an empty history after any fault.
func (f *fetcher) readHistory(ctx context.Context, name string, wantBare bool) (h history, bareIsNewest bool) {
	f.loadCooldowns()
	a, ok := f.reads.admit()
	if !ok {
		return h, false
	}
	body, err := f.client.getHint(ctx, historyMagic, historyKey(name))
	if err == nil {
		h, err = decodeHistory(body)
	}
	if err == nil && wantBare {
		var bare stamp
		bare, err = f.client.bareStamp(ctx, name)
		bareIsNewest = err == nil && bare != h.bare && bare != stamp{}
	}
	if err == nil || errors.Is(err, errAbsent) {
		f.reads.succeed(a)
	} else if ctx.Err() == nil {
		f.recordFailure(a, name, err, errors.Is(err, errStalled))
	}
	return h, bareIsNewest
}

func includes(all, some map[string]string) bool {
	for k, v := range some {
		if got, ok := all[k]; !ok || got != v {
			return false
		}
	}
	return true
}
