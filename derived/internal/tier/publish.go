package tier

import (
	"context"
	"crypto/sha256"
	"maps"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"
)

const (
	minListEntries = 16 // a session that used fewer objects leaves no list

	// A session may pack three quarters as many bytes as it uploaded, and
	// spareBudget more, with which it slowly gathers what earlier ones scattered.
	spareBudget = 64 << 10
)

// A publication is the hints that one session leaves: packs, a list, and the list's place in the roots.
type publication struct {
	ctx     context.Context
	client  *client
	sender  *sender
	ahead   *prefetcher
	objects []*used

	sending errgroup.Group
}

// publish leaves a list of what this session used, if it knows something that
// the remote's lists do not. A failure only costs later sessions time.
func (u *uploader) publish(ctx context.Context) {
	p := &publication{ctx: ctx, client: u.client, sender: u.sender, ahead: u.ahead, objects: u.usage.all()}
	putBack, loader := u.putBack.Load(), u.ahead.loader
	uploaded := putBack || !u.link.Trivial.Load() && p.count(func(o *used) bool { return o.sent > 0 }) > 0
	mayHaveNews := uploaded || loader.hasStarted() || p.count(func(o *used) bool { return o.fetched }) > 0
	if !mayHaveNews || p.count(func(o *used) bool { return !o.isAbsent() }) < minListEntries {
		return
	}
	if !await(ctx, loader.start()) || !loader.isReady() {
		return
	}

	found := u.ahead.compare(p.objects)
	if putBack {
		p.checkPacks(found.lostPacks)
	}
	homeless := p.leaveLostPacks(found)
	// The list that would have served this session may be the one that is lost.
	needsRepair := !loader.isIntact() && len(found.similar) == 0 && !u.noChecks.Load() &&
		p.count(func(o *used) bool { return o.sent == 0 && !o.isAbsent() }) >= minListEntries
	costTrips := slices.ContainsFunc(homeless, func(o *used) bool { return o.fetched }) || found.unlistedMisses >= minListEntries
	if !uploaded && !needsRepair && !costTrips {
		return
	}

	budget := int64(spareBudget)
	for _, o := range homeless {
		budget += int64(o.recordSize)
	}
	for _, o := range p.objects {
		budget += o.sent * 3 / 4
	}
	p.store(budget, slices.Concat(found.similar, loader.lost))
}

func (p *publication) count(match func(*used) bool) (n int) {
	for _, o := range p.objects {
		if match(o) {
			n++
		}
	}
	return n
}

// A comparison is how the objects of a session stand to the lists that it has loaded.
type comparison struct {
	unlisted       map[*used]bool  // those that the session did not send, and no list has as present
	unlistedMisses int             // absent objects that no list names
	lostPacks      map[string]bool // by key
	similar        []hintID        // the lists that one of this session's would replace
}

// compare also copies into objects what the lists know of their places.
func (p *prefetcher) compare(objects []*used) comparison {
	p.mu.Lock()
	defer p.mu.Unlock()
	c := comparison{unlisted: make(map[*used]bool), lostPacks: maps.Clone(p.downloads.failed)}
	for _, o := range objects {
		l, at := p.lists.best(o.key)
		switch {
		case o.sent > 0:
		case o.isAbsent():
			if l == nil {
				c.unlistedMisses++
			}
		case l == nil || l.entries[at].isAbsent():
			c.unlisted[o] = true
		case o.fetched:
			o.pack, o.place = l.entries[at].pack, l.entries[at].place
		default:
			o.entry, o.onRemote = l.entries[at].entry, true
		}
	}
	// Lists of other kinds of session, such as a test with the race detector, share less than half.
	for _, l := range p.lists.lists {
		if 2*l.score >= max(len(objects), len(l.entries)) && isSimilarSize(len(objects), len(l.entries)) {
			c.similar = append(c.similar, l.id)
		}
	}
	return c
}

// checkPacks adds to lost the packs that the remote no longer has. A remote that
// has lost objects may well have lost those too.
func (p *publication) checkPacks(lost map[string]bool) {
	var mu sync.Mutex
	var checking errgroup.Group
	checking.SetLimit(maxUploads)
	for id := range usesOf(p.objects) {
		checking.Go(func() error {
			found, err := p.client.has(p.ctx, id.key())
			mu.Lock()
			defer mu.Unlock()
			lost[id.key()] = lost[id.key()] || !found && err == nil
			return nil
		})
	}
	_ = checking.Wait() // none returns an error
}

// leaveLostPacks takes objects out of the packs that are lost. It returns those, and the unlisted ones.
func (p *publication) leaveLostPacks(c comparison) (homeless []*used) {
	for _, o := range p.objects {
		if c.unlisted[o] || o.pack != nil && c.lostPacks[o.pack.id.key()] {
			o.pack = nil
			homeless = append(homeless, o)
		}
	}
	return homeless
}

// store writes new packs of about budget bytes and the list, which then takes the place of others in the roots.
func (p *publication) store(budget int64, replaced []hintID) {
	p.sending.SetLimit(maxLargeUploads)
	for _, group := range groupForPacks(chooseForPacks(p.objects, budget)) {
		p.storePack(group)
	}
	entries := make(list, len(p.objects))
	for i, o := range p.objects {
		entries[i] = o.entry
	}
	id := p.storeHint(listMagic, entries.encode())
	if p.sending.Wait() != nil {
		return
	}
	first := firstPacks(p.objects)
	var amending sync.WaitGroup
	for _, topic := range p.ahead.link.topics() {
		amending.Go(func() { p.addToRoot(topic, id, first, replaced) })
	}
	amending.Wait()
}

// storePack leaves out the objects that have been evicted.
func (p *publication) storePack(group []*used) {
	ref := new(packRef)
	var records pack
	for _, o := range group {
		encoded, err := p.sender.encode(p.ctx, o.object, o.open, o.contentSize == 0)
		if err == nil {
			o.pack, o.place, o.recordSize = ref, uint32(len(records)), uint32(len(encoded))
			ref.size += o.recordSize
			records = append(records, encoded)
		}
	}
	if len(records) > 0 {
		ref.id = p.storeHint(packMagic, records.encode())
	}
}

func (p *publication) storeHint(magic string, body []byte) hintID {
	sealed := seal(p.client.zstd, magic, body)
	id := hintID(sha256.Sum256(sealed))
	p.sending.Go(func() error {
		err := p.client.putHint(p.ctx, id.key(), sealed, anyOrder)
		if magic == packMagic {
			return nil // the list is of use without it
		}
		return err
	})
	return id
}

func (p *publication) addToRoot(topic string, id hintID, first []packRef, replaced []hintID) {
	_ = p.client.amend(p.ctx, rootMagic, rootKey(topic), func(body []byte) []byte {
		old, _ := decodeRoot(body) // a damaged root is replaced
		if slices.Contains(old.lists, id) {
			return nil
		}
		kept := slices.DeleteFunc(old.lists, func(other hintID) bool { return slices.Contains(replaced, other) })
		return root{append([]hintID{id}, kept[:min(len(kept), maxRootLists-1)]...), first}.encode()
	})
}
