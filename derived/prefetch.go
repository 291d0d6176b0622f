package derived

import (
	"context"
	"math"

	"github.com/larder/larder/derived/internal/catalog"
	"github.com/larder/larder/derived/internal/tier"
)

// An object is saved ahead only while the cache has this much room, in bytes and in objects, and
// spareFactor times the object's size. So a wrong prediction evicts nothing.
const (
	spareBytes   = 64 << 20
	spareObjects = 64
	spareFactor  = 8
)

// A tierCache is a directory as the remote tier sees it when it fetches ahead. If the catalog cannot
// be read, the tier only fetches more than it needs and saves nothing ahead.
type tierCache struct{ dir *directory }

func (c tierCache) Holds(objects []tier.Identity) []bool {
	held := make([]bool, len(objects))
	_ = c.dir.view(func(v *catalog.View) error {
		for i, o := range objects {
			held[i] = v.Current(catalog.SlotOf(o.Name, o.Attrs)) != nil
		}
		return nil
	})
	return held
}

func (c tierCache) Room() tier.Room {
	room := tier.Room{Limit: math.MaxInt64}
	_ = c.dir.view(func(v *catalog.View) error {
		// The first few fetches end before the tier asks.
		room = tier.Room{Limit: v.Limits().Bytes, Empty: v.Stats().Objects < spareObjects}
		return nil
	})
	return room
}

func (c tierCache) SaveAhead(ctx context.Context, o tier.Object, content *tier.Content) bool {
	slot := catalog.SlotOf(o.Name, o.Attrs)
	err := c.dir.view(func(v *catalog.View) error {
		limits, stats := v.Limits(), v.Stats()
		free := limits.Bytes - stats.Bytes
		if free < spareBytes || free/spareFactor < o.Size || limits.Total-stats.Objects < spareObjects {
			return ErrTooLarge
		}
		return admitFetched(v, slot, o)
	})
	if err != nil {
		return false
	}
	h, err := c.dir.saveFetched(ctx, slot, o, content, nil)
	if err != nil {
		return false // the fetch that asks for it meets the error again, and reports it
	}
	h.release()
	return true
}
