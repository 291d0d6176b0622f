package derived

import (
	"context"

	"github.com/larder/larder/derived/internal/catalog"
)

// GetLatest returns a handle on the newest object of this name that has at least these attributes:
// here, or else on [Options.Remote]. If there is none, it returns [ErrNotFound].
//
// It is the fallback after a miss, for a result that is worth starting from even though it is out
// of date, such as the folder of dependencies for an earlier lock file. The handle's Attrs say which
// object it is. Here, the newest is the one that was saved or fetched last.
func (c *Cache) GetLatest(ctx context.Context, name string, attrs Attrs) (*Handle, error) {
	h, err := c.getLatest(ctx, name, attrs)
	return h, wrap("get latest", name, err)
}

func (c *Cache) getLatest(ctx context.Context, name string, attrs Attrs) (*Handle, error) {
	if err := checkName(name, attrs); err != nil {
		return nil, err
	}
	if err := c.local.life.ready(ctx); err != nil {
		return nil, err
	}
	// An object whose file proves to be missing gives no handle. Then the one before it has its turn.
	var before catalog.ID
	for {
		var found *catalog.Entry
		h, err := c.local.lookUp(ctx, func(v *catalog.View) *catalog.Entry {
			found = v.Latest(name, attrs, before)
			return found
		})
		if h != nil || err != nil {
			c.noteUse(h)
			return h, err
		}
		if found == nil {
			return c.fetchLatest(ctx, name, attrs)
		}
		before = found.ID
	}
}
