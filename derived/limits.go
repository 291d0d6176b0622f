package derived

import (
	"context"
	"math"
	"time"

	"github.com/larder/larder/derived/internal/catalog"
	"github.com/larder/larder/internal/errs"
)

// Unlimited lifts any of the [Limits]. It keeps that meaning between 32-bit and 64-bit programs
// that share a directory. In both, an unlimited Bytes or MaxAge reads back as [math.MaxInt64].
const Unlimited = math.MaxInt

// Limits bound what a cache directory holds. The package documentation says which object goes.
type Limits struct {
	Total   int // objects in all; Unlimited in a new cache
	PerName int // objects of one name; 3 in a new cache
	PerAttr int // matches, as [SaveOptions.EvictBy] defines them; 1 in a new cache

	// Bytes bounds the content as stored: after compression, and with equal content counted
	// once. The index and the file system's overhead are extra. It is 5 GiB in a new cache.
	Bytes int64

	// MaxAge is how long an object may go unused: one that has not been saved or accessed for
	// longer is evicted, unless it is leased. It is zero in a new cache, which means no limit.
	// While the directory cannot be written, nothing is evicted and such objects are still served.
	// As zero changes nothing in [Cache.SetLimits], lift the limit with Unlimited.
	MaxAge time.Duration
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
		MaxAge:  time.Duration(pick(int64(l.MaxAge), int64(old.MaxAge))),
	}
}

// Limits returns the directory's limits.
func (c *Cache) Limits() (Limits, error) {
	l, err := c.local.limits()
	if err != nil {
		return Limits{}, wrap("get limits", c.dir, err)
	}
	return Limits{Total: narrow(l.Total), PerName: narrow(l.PerName), PerAttr: narrow(l.PerAttr), Bytes: l.Bytes, MaxAge: l.MaxAge}, nil
}

func (d *directory) limits() (l catalog.Limits, err error) {
	err = d.view(func(v *catalog.View) error {
		l = v.Limits()
		return nil
	})
	return l, err
}

// SetLimits changes the directory's limits, for every process and for good. A field that is
// zero or negative keeps its present value, except that a negative MaxAge is [ErrInvalid].
//
// Before it returns, SetLimits evicts the least recently accessed objects that are not leased
// until a lowered limit holds. Lowering PerName or PerAttr looks at every object. PerAttr
// applies to the attribute that each was saved with as EvictBy.
func (c *Cache) SetLimits(l Limits) error {
	return wrap("set limits", c.dir, c.local.setLimits(l))
}

func (d *directory) setLimits(l Limits) error {
	if l.MaxAge < 0 {
		return errs.Because(ErrInvalid, "Limits.MaxAge is negative")
	}
	var trimming bool
	_, err := d.apply(context.Background(), change{patience: patiently, mode: catalog.Freeing, urgent: true, fn: func(tx *catalog.Tx) error {
		tx.SetLimits(l.applyTo(tx.Limits()))
		trimming = tx.Trimming()
		return nil
	}})
	if err != nil {
		return err
	}
	d.warn("derived: cannot keep a spare copy of the limits", d.backUpLimits())
	if trimming {
		return d.trim(context.Background(), change{patience: patiently, mode: catalog.Freeing, urgent: true}, catalog.ID{})
	}
	return nil
}

// backUpLimits makes the spare copy agree with the index. It needs no lock: of several processes
// that race, the last to write the copy looks once more, and sees the last limits.
func (d *directory) backUpLimits() error {
	for range 3 { // after that, others are still changing the limits, and will make the copy
		limits, err := d.limits()
		if err != nil {
			return err
		}
		if spare, err := d.catalog.Spare.Read(); err == nil && spare == limits {
			break
		}
		if err := d.writeSpare(limits); err != nil {
			return err
		}
	}
	return nil
}

func (d *directory) writeSpare(limits catalog.Limits) error {
	temp := d.session.NewTemp()
	defer d.session.RemoveTemp(temp)
	f, err := d.session.Create(temp, 0o666)
	if err != nil {
		return err
	}
	if err := d.catalog.Spare.Prepare(f, limits); err != nil {
		return err
	}
	return d.catalog.Spare.Replace(temp)
}
