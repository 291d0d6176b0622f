package tier

import (
	"cmp"
	"slices"
)

const (
	packSize = 512 << 10
	// Records up to maxPacked are copied into packs. A larger one takes a link
	// longer to move than its request costs.
	maxPacked = 64 << 10
	// Records up to tinyRecord have packs of their own, which stay worth
	// fetching when most of their records are no longer used.
	tinyRecord = 2 << 10

	// A pack of which a session uses fewer records than this is worth gathering.
	minPackUse = 4

	// A root names the first packs of its newest list, up to the one that brings them to this size.
	firstPacksSize = 1 << 20
)

func usesOf(objects []*used) packUses {
	uses := make(packUses)
	for _, o := range objects {
		if o.pack != nil {
			uses.add(o.entry)
		}
	}
	return uses
}

// canPack reports whether this session can make a record of o that is small and leads to content.
func (o *used) canPack() bool {
	return o.open != nil && o.recordSize <= maxPacked && (o.contentSize == 0 || o.onRemote && o.digest == o.object.Digest)
}

// chooseForPacks returns the objects to put in new packs, in their order. Each
// saves one request, so the smallest are chosen first.
func chooseForPacks(objects []*used, budget int64) []*used {
	uses := usesOf(objects)
	candidates := slices.DeleteFunc(slices.Clone(objects), func(o *used) bool {
		isWellPacked := o.pack != nil && uses.justify(o.pack) && uses[o.pack.id].records >= minPackUse
		return !o.canPack() || isWellPacked
	})
	chosen := make(map[*used]bool)
	bySize := func(a, b *used) int { return cmp.Compare(a.recordSize, b.recordSize) }
	for _, o := range slices.SortedStableFunc(slices.Values(candidates), bySize) {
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

// firstPacks returns the packs that an empty cache will need first, if it follows a list of these objects.
func firstPacks(objects []*used) (first []packRef) {
	uses, size := usesOf(objects), 0
	for _, o := range objects {
		if size >= firstPacksSize || len(first) == maxFirstPacks {
			break
		}
		if o.pack != nil && uses.justify(o.pack) && !slices.Contains(first, *o.pack) {
			first = append(first, *o.pack)
			size += int(o.pack.size)
		}
	}
	return first
}
