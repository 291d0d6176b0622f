package tier

import "crypto/sha256"

const (
	maxRootLists   = 16
	maxFirstPacks  = 32
	maxListEntries = 50_000
	maxPackRecords = 1 << 14
)

// A root names the latest lists of a topic. Its body is:
//
//	uint32 count, then for each list: ID
//	uint32 count, then for each pack: ID, uint32 size
type root struct {
	lists      []hintID  // newest first
	firstPacks []packRef // that the newest list begins with
}

func (r root) encode() []byte {
	b := appendCount(nil, len(r.lists))
	for _, id := range r.lists {
		b = append(b, id[:]...)
	}
	return appendPackRefs(b, r.firstPacks)
}

func decodeRoot(body []byte) (root, error) {
	p := parser{rest: body}
	r := root{lists: make([]hintID, p.count(maxRootLists))}
	for i := range r.lists {
		r.lists[i] = p.digest()
	}
	r.firstPacks = p.packRefs(maxFirstPacks)
	if err := p.end(); err != nil {
		return root{}, err
	}
	return r, nil
}

// A list names the objects that one session asked for, in that order. Its body is:
//
//	uint32 count, then for each pack: ID, uint32 size
//	uint32 count, then for each entry:
//		identity
//		uint32 size of the record, or zero if there was no such object
//		uint32 pack, counted from one, or zero; if not zero, uint32 place in it
//		int64 size of the compressed content, or zero; if not zero, the digest
type list []entry

// A packRef names a pack, and gives the total size of its records.
type packRef struct {
	id   hintID
	size uint32
}

func appendPackRefs(b []byte, refs []packRef) []byte {
	b = appendCount(b, len(refs))
	for _, ref := range refs {
		b = appendCount(append(b, ref.id[:]...), int(ref.size))
	}
	return b
}

func (p *parser) packRefs(limit int) []packRef {
	refs := make([]packRef, p.count(limit))
	for i := range refs {
		refs[i] = packRef{p.digest(), p.uint32()}
		if refs[i].size > maxHint {
			p.fail()
		}
	}
	return refs
}

// An entry says where an object is. Its sizes may be estimates.
type entry struct {
	Identity
	recordSize  uint32
	pack        *packRef // nil if only the record's own key has it
	place       uint32   // among the pack's records
	contentSize int64    // zero if the content rides in the record
	digest      [sha256.Size]byte
}

func (e entry) isAbsent() bool { return e.recordSize == 0 }

func (l list) encode() []byte {
	numbers := make(map[hintID]int)
	var packs []packRef
	var rest []byte
	for _, e := range l {
		rest = appendCount(appendIdentity(rest, e.Name, e.Attrs), int(e.recordSize))
		if e.pack == nil {
			rest = appendCount(rest, 0)
		} else {
			if numbers[e.pack.id] == 0 {
				numbers[e.pack.id] = len(numbers) + 1
				packs = append(packs, *e.pack)
			}
			rest = appendCount(appendCount(rest, numbers[e.pack.id]), int(e.place))
		}
		rest = appendInt64(rest, e.contentSize)
		if e.contentSize > 0 {
			rest = append(rest, e.digest[:]...)
		}
	}
	return append(appendCount(appendPackRefs(nil, packs), len(l)), rest...)
}

func decodeList(body []byte) (list, error) {
	p := parser{rest: body}
	packs := p.packRefs(maxListEntries)
	entries := make(list, p.count(maxListEntries))
	for i := range entries {
		e := &entries[i]
		e.Name, e.Attrs, e.recordSize = p.string(), p.attrs(), p.uint32()
		if n := p.uint32(); n > uint32(len(packs)) || e.recordSize > maxRecord {
			p.fail()
		} else if n > 0 {
			e.pack, e.place = &packs[n-1], p.uint32()
		}
		e.contentSize = p.int64()
		if e.contentSize > 0 {
			e.digest = p.digest()
		}
	}
	if err := p.end(); err != nil {
		return nil, err
	}
	return entries, nil
}

// A pack holds copies of records. Its body is a uint32 count and then each
// record as a string.
type pack [][]byte

func (p pack) encode() []byte {
	b := appendCount(nil, len(p))
	for _, record := range p {
		b = append(appendCount(b, len(record)), record...)
	}
	return b
}

// decodePack returns records that borrow body.
func decodePack(body []byte) (pack, error) {
	p := parser{rest: body}
	records := make(pack, p.count(maxPackRecords))
	for i := range records {
		records[i] = p.take(p.uint32())
	}
	if err := p.end(); err != nil {
		return nil, err
	}
	return records, nil
}
