package metacache

import (
	"context"

	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/flight"
)

// GetOrLoad returns the value of key. On a miss it calls load, once for all the
// goroutines that are asking for key, and stores the result. Each caller gets a
// copy of its own. Other processes do not wait for the load.
//
// A caller whose ctx ends returns its error while the load goes on for the rest;
// the context that load gets ends when the last caller has left. An error from
// load is returned and not stored, and a panic reaches every caller.
//
// If callers keep running out of time, the load's context is canceled, and the next
// call of load for that key may run twice as long, even with nobody waiting. So a hung
// load is replaced and a slow one finishes in the end, and load must be safe to repeat.
//
// The result is returned but not stored if meanwhile any process has set or
// deleted key or cleared the cache, or if this Cache has changed its token or been
// closed. The same goes for a result that cannot be stored, and now and then for one
// during whose load thousands of other keys were deleted.
func (c *Cache[K, V]) GetOrLoad(ctx context.Context, key K, load func(context.Context) (V, error)) (V, error) {
	if load == nil {
		var none V
		return none, errs.Wrap("metacache", "load", c.faults.name, errs.Because(ErrInvalid, "the load function is nil"))
	}
	if value, ok := c.Get(key); ok {
		return value, nil
	}
	encoded, err := c.keys.Append(nil, key)
	if err != nil {
		_ = c.faults.record(unencodable, "load a key of", err)
		return load(ctx)
	}
	result, err := c.flights.Do(ctx, string(encoded), func(ctx context.Context, l *flight.Load) (loaded[V], error) {
		return c.load(ctx, l, encoded, load)
	})
	if result.encoded != nil {
		if value, ok := c.decode(result.encoded, true); ok {
			return value, nil
		}
	}
	return result.value, err
}

// A loaded is a load's result.
type loaded[V any] struct {
	value   V
	encoded []byte // from which each caller makes its copy; nil if there is none
}

func (c *Cache[K, V]) load(ctx context.Context, l *flight.Load, key []byte, load func(context.Context) (V, error)) (loaded[V], error) {
	now := c.current()
	ticket := now.Ticket(key)
	// Another load may have ended between this caller's miss and its joining.
	seen, ok := c.read(key, []byte{})
	if value, ok := c.decode(seen, ok); ok {
		return loaded[V]{value, seen}, nil
	}
	if !ok {
		seen = nil // or else it cannot be decoded, and the result replaces it
	}
	value, err := load(ctx)
	if err != nil {
		return loaded[V]{}, err
	}
	encoded, err := c.values.Append([]byte{}, value)
	if err != nil {
		_ = c.faults.record(unencodable, "load a value of", err)
		return loaded[V]{value: value}, nil
	}
	c.writing.Lock()
	if !l.Detached() && c.opened.Load() == now {
		now.Fill(key, encoded, seen, ticket)
	}
	c.writing.Unlock()
	c.maintain(now)
	return loaded[V]{value, encoded}, nil
}
