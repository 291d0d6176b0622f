package derived

import (
	"math"

	"github.com/larder/larder/derived/internal/catalog"
)

// Unlimited lifts any of the [Limits]. It keeps that meaning between 32-bit and 64-bit programs
// that share a directory. In both, an unlimited Bytes reads back as [math.MaxInt64].
const Unlimited = math.MaxInt

// Limits bound what a cache directory holds. The package documentation says which object goes.
type Limits struct {
	Total   int // objects in all; Unlimited in a new cache
	PerName int // objects of one name; 3 in a new cache
	PerAttr int // matches, as [SaveOptions.EvictBy] defines them; 1 in a new cache

	// Bytes bounds the content as stored: after compression, and with equal content counted
	// once. The index and the file system's overhead are extra. It is 5 GiB in a new cache.
	Bytes int64
}

// applyTo returns old changed by the positive fields of l.
func (l Limits) applyTo(old catalog.Limits) catalog.Limits {
	pick := func(change, old int64) int64 {
		switch {
		case change == Unlimited:
			return catalog.Unlimited
		case change > 0:
			return change
		}
		return old
	}
	return catalog.Limits{
		Total:   pick(int64(l.Total), old.Total),
		PerName: pick(int64(l.PerName), old.PerName),
		PerAttr: pick(int64(l.PerAttr), old.PerAttr),
		Bytes:   pick(l.Bytes, old.Bytes),
	}
}

// Limits returns the directory's limits.
func (c *Cache) Limits() (Limits, error) {
	l, err := c.local.limits()
	if err != nil {
		return Limits{}, wrap("get limits", c.dir, err)
	}
	return Limits{Total: narrow(l.Total), PerName: narrow(l.PerName), PerAttr: narrow(l.PerAttr), Bytes: l.Bytes}, nil
}

func (d *directory) limits() (l catalog.Limits, err error) {
	err = d.view(func(v *catalog.View) error {
		l = v.Limits()
		return nil
	})
	return l, err
}

// SetLimits changes the directory's limits, for every process and for good. A field that is
// zero or negative keeps its present value.
//
// Before it returns, SetLimits evicts the least recently accessed objects that are not leased
// until a lowered limit holds. Lowering PerName or PerAttr looks at every object. PerAttr
// applies to the attribute that each was saved with as EvictBy.
func (c *Cache) SetLimits(l Limits) error {
	return wrap("set limits", c.dir, c.local.setLimits(l))
}

func (d *directory) setLimits(change Limits) error {
	var limits catalog.Limits
	var trimming bool
	_, err := d.updateToFree(func(tx *catalog.Tx) error {
		limits = change.applyTo(tx.Limits())
		tx.SetLimits(limits)
		trimming = tx.Trimming()
		return nil
	})
	if err != nil {
		return err
	}
	if spare, err := d.catalog.SpareLimits(); err != nil || spare != limits {
		d.backUpLimits()
	}
	if trimming {
		return d.trim(catalog.ID{})
	}
	return nil
}

func (d *directory) backUpLimits() {
	temp := d.session.NewTemp()
	defer d.session.RemoveTemp(temp)
	err := d.update(func(tx *catalog.Tx) error { return tx.WriteSpareLimits(temp) })
	d.warn("derived: cannot keep a spare copy of the limits", err)
}
