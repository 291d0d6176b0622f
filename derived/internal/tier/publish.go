package tier

import (
	"cmp"
	"context"
	"crypto/sha256"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"
)

const (
	minListEntries = 16 // a session that used fewer objects leaves no list

	packSize = 512 << 10
	// Records up to tinyRecord have packs of their own, which stay worth
	// fetching when most of their records are no longer used.
	tinyRecord = 2 << 10

	// A session may pack three quarters as many bytes as it uploaded, and
	// spareBudget more, with which it slowly gathers what earlier ones scattered.
	spareBudget = 64 << 10
	// A pack of which a session uses fewer records than this is worth gathering.
	minPackUse = 4
)

// publish leaves a list of what this session used, if it knows something that
// the remote's lists do not. A failure only costs later sessions time.
func (u *uploader) publish(ctx context.Context) {
	objects := u.usage.all()
	uploaded := u.putBack.Load() || !u.link.Trivial.Load() && slices.ContainsFunc(objects, func(o *used) bool { return o.sent > 0 })
	fetched := slices.ContainsFunc(objects, func(o *used) bool { return o.fetched })
	if len(objects) < minListEntries || !uploaded && !fetched {
		return
	}
	select {
	case <-u.ahead.startNow():
	case <-ctx.Done():
		return
	}
	if !isClosed(u.ahead.ready) {
		return
	}
	adopted, replaced := u.ahead.compare(objects, u.presence.isDoubted())
	if !uploaded && adopted == 0 {
		return
	}

	budget := spareBudget + adopted
	for _, o := range objects {
		budget += o.sent * 3 / 4
	}
	var sending errgroup.Group
	sending.SetLimit(maxBulky)
	store := func(magic string, body []byte) hintID {
		sealed := seal(u.client.zstd, magic, body)
		id := hintID(sha256.Sum256(sealed))
		sending.Go(func() error {
			if err := u.client.putHint(ctx, id.key(), sealed); magic == listMagic {
				return err
			}
			return nil // the list is of use without a pack
		})
		return id
	}
	for _, group := range groupForPacks(chooseForPacks(objects, budget)) {
		ref, records := new(packRef), make(pack, len(group))
		for i, o := range group {
			records[i], o.pack, o.place = o.record, ref, uint32(i)
			ref.size += o.recordSize
		}
		ref.id = store(packMagic, records.encode())
	}
	entries := make(list, len(objects))
	for i, o := range objects {
		entries[i] = o.entry
	}
	id := store(listMagic, entries.encode())
	if sending.Wait() == nil {
		u.addToRoots(ctx, id, replaced)
	}
}

func (u *uploader) addToRoots(ctx context.Context, id hintID, replaced root) {
	var amending sync.WaitGroup
	for _, topic := range u.ahead.topics() {
		amending.Go(func() {
			_ = u.client.amend(ctx, rootMagic, rootKey(topic), func(body []byte) []byte {
				r, _ := decodeRoot(body) // a damaged root is replaced
				if slices.Contains(r, id) {
					return nil
				}
				r = slices.DeleteFunc(r, func(other hintID) bool { return slices.Contains(replaced, other) })
				return append(root{id}, r[:min(len(r), maxRootLists-1)]...).encode()
			})
		})
	}
	amending.Wait()
}

// compare copies into objects what the loaded lists know of their places. It
// returns the size of the fetched records that the lists had wrong or left out,
// and the lists that one of these objects would replace.
//
// If the remote has been found to lose objects, no pack is relied on.
func (p *prefetcher) compare(objects []*used, doubted bool) (adopted int64, replaced root) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, o := range objects {
		if o.sent > 0 {
			continue
		}
		l, at := p.bestLocked(o.key)
		lost := l == nil
		if l != nil {
			e := l.entries[at].entry
			if !o.fetched {
				o.entry = e
			}
			o.pack, o.place = e.pack, e.place
			lost = e.pack != nil && (doubted || p.downloads.lost[e.pack.id.key()])
		}
		if lost {
			o.pack = nil
		}
		if lost && o.fetched {
			adopted += int64(o.recordSize)
		}
	}
	// Lists of other kinds of session, such as a test with the race detector, share less than half.
	for _, l := range p.lists {
		if 2*l.score >= max(len(objects), len(l.entries)) && isSimilarSize(len(objects), len(l.entries)) {
			replaced = append(replaced, l.id)
		}
	}
	return adopted, replaced
}

// chooseForPacks returns the objects to put in new packs, in their order. Each
// saves one request, so the smallest are chosen first.
func chooseForPacks(objects []*used, budget int64) []*used {
	uses := make(map[hintID]packUse)
	for _, o := range objects {
		if o.pack != nil {
			uses[o.pack.id] = uses[o.pack.id].plus(o.recordSize)
		}
	}
	candidates := slices.DeleteFunc(slices.Clone(objects), func(o *used) bool {
		isWellPacked := o.pack != nil && uses[o.pack.id].justifies(o.pack) && uses[o.pack.id].records >= minPackUse
		return o.record == nil || isWellPacked
	})
	chosen := make(map[*used]bool)
	for _, o := range slices.SortedStableFunc(slices.Values(candidates), func(a, b *used) int { return cmp.Compare(a.recordSize, b.recordSize) }) {
		budget -= int64(o.recordSize)
		chosen[o] = budget >= 0
	}
	return slices.DeleteFunc(candidates, func(o *used) bool { return !chosen[o] })
}

// groupForPacks puts objects that were used together, and are of one class of size, together.
func groupForPacks(objects []*used) (groups [][]*used) {
	for _, tiny := range []bool{true, false} {
		size := packSize
		for _, o := range objects {
			if (o.recordSize <= tinyRecord) != tiny {
				continue
			}
			if size >= packSize {
				groups, size = append(groups, nil), 0
			}
			groups[len(groups)-1] = append(groups[len(groups)-1], o)
			size += int(o.recordSize)
		}
	}
	return slices.DeleteFunc(groups, func(g []*used) bool { return len(g) == 1 })
}
