package derived

import (
	"bytes"
	"context"
	"encoding/hex"
	"errors"
	"maps"

	"github.com/larder/larder/derived/internal/catalog"
	"github.com/larder/larder/internal/codec"
	"github.com/larder/larder/internal/errs"
)

// typeAttr carries the fingerprint of a Typed object's type.
const typeAttr = "larder.type"

// A Typed stores Go values of type V as objects of a [Cache]. It is safe for concurrent use.
//
// Each of its objects has the extra attribute "larder.type", a fingerprint of V's structure. So
// values of different types never meet, nor meet plain objects, and a change to V gives misses
// rather than misread values. They all count toward the same limits.
//
// V may be whatever package sortedmap can store, and its Encoded type brings an encoding for any
// other type, such as a protobuf message. An encoded value may take 256 MiB.
type Typed[V any] struct {
	c           *Cache
	codec       *codec.Value[V]
	fingerprint string
}

// NewTyped returns a view of c for values of type V. If a V cannot be stored whole, because it has
// a func, a channel or an unexported field that would be dropped, the error is [ErrType] and
// names the field. The tag `msgpack:"-"` leaves a field out.
func NewTyped[V any](c *Cache) (*Typed[V], error) {
	if c == nil {
		return nil, wrap("new typed", "", errs.Because(ErrInvalid, "the cache is nil"))
	}
	values, err := codec.NewValue[V]()
	if err != nil {
		return nil, wrap("new typed", "", err)
	}
	fingerprint := values.Fingerprint()
	return &Typed[V]{c, values, hex.EncodeToString(fingerprint[:])}, nil
}

// Get returns the value last set with this name and exactly these attributes. Its errors are those
// of [Cache.Get] and [Handle.Read].
func (t *Typed[V]) Get(ctx context.Context, name string, attrs Attrs) (value V, err error) {
	attrs, err = t.mark(attrs)
	if err != nil {
		return value, wrap("get", name, err)
	}
	h, err := t.c.Get(ctx, name, attrs)
	if err != nil {
		return value, err
	}
	return t.take(h)
}

// Set saves a copy of value, as [Cache.Save] does.
func (t *Typed[V]) Set(ctx context.Context, name string, value V, opts SaveOptions) (o Object, err error) {
	opts.Attrs, err = t.mark(opts.Attrs)
	if err != nil {
		return Object{}, wrap("save", name, err)
	}
	return t.c.save(ctx, name, opts, func(d *draft) error { return t.encode(value).fill(d) })
}

// GetOrLoad is [Cache.GetOrBuild] for a value: load runs once for all the callers that miss, in
// every process, and each gets a copy of its own. A damaged value is loaded again.
//
// A value that the cache cannot keep still reaches the callers. If that is because it cannot be
// encoded, they share it and get no copies.
func (t *Typed[V]) GetOrLoad(ctx context.Context, name string, opts SaveOptions, load func(context.Context) (V, error)) (value V, err error) {
	if load == nil {
		return value, wrap("load", name, errs.Because(ErrInvalid, "the load function is nil"))
	}
	opts.Attrs, err = t.mark(opts.Attrs)
	if err != nil {
		return value, wrap("load", name, err)
	}
	produce := func(ctx context.Context, _ *builder) (product, error) {
		value, err := load(ctx)
		if err != nil {
			return nil, err
		}
		return t.encode(value), nil
	}
	for retried := false; ; retried = true {
		h, err := t.c.getOrMake(ctx, name, opts, produce)
		if err != nil {
			return value, wrap("load", name, err)
		}
		if h.private != nil && h.private.value != nil {
			h.release()
			return t.takeUnkept(ctx, h.private.value, load)
		}
		value, err = t.take(h)
		if retried || !errors.Is(err, ErrCorrupt) {
			return value, err
		}
	}
}

// mark returns attrs with the type's attribute.
func (t *Typed[V]) mark(attrs Attrs) (Attrs, error) {
	if given, ok := attrs[typeAttr]; ok && given != t.fingerprint {
		return nil, errs.Because(ErrInvalid, "the attribute %q is reserved", typeAttr)
	}
	marked := Attrs{typeAttr: t.fingerprint}
	maps.Copy(marked, attrs)
	return marked, nil
}

// A loadedValue is the product of a function given to GetOrLoad.
type loadedValue struct {
	data []byte
	err  error // why there is no data

	// original is a *V. Views of different types share a load if their fingerprints are equal.
	original any
}

func (t *Typed[V]) encode(value V) *loadedValue {
	data, err := t.codec.Append(nil, value)
	if errors.Is(err, codec.ErrTooLarge) {
		err = errs.Because(ErrTooLarge, "%w", err)
	} else if err != nil {
		err = errs.Because(ErrInvalid, "%w", err)
	}
	return &loadedValue{data: data, err: err, original: &value}
}

func (v *loadedValue) fill(d *draft) error {
	if v.err != nil {
		return v.err
	}
	d.expect(int64(len(v.data)))
	_, err := d.content.Write(v.data)
	return err
}

func (v *loadedValue) deliver(_ context.Context, d *directory, r catalog.Record) (*Handle, error) {
	h := newUnkeptHandle(d, &catalog.Entry{Record: r}, func() {})
	h.private.value = v
	return h, nil
}

// takeUnkept returns one caller's result of a load that the cache has not kept.
func (t *Typed[V]) takeUnkept(ctx context.Context, v *loadedValue, load func(context.Context) (V, error)) (V, error) {
	if v.err == nil {
		if value, err := t.codec.Decode(bytes.Clone(v.data)); err == nil {
			return value, nil
		}
	}
	if original, ok := v.original.(*V); ok {
		return *original, nil
	}
	return load(ctx)
}

// take decodes h's content and closes it.
func (t *Typed[V]) take(h *Handle) (value V, err error) {
	defer h.release()
	if h.Size > codec.MaxValueSize {
		return value, h.fail("read", errs.Because(ErrCorrupt, "%d bytes are too many for a value", h.Size))
	}
	data := bytes.NewBuffer(make([]byte, 0, h.Size+bytes.MinRead))
	if _, err := data.ReadFrom(h); err != nil {
		return value, err
	}
	decoded, err := t.codec.Decode(data.Bytes())
	if err != nil {
		return value, h.fail("read", errs.Because(ErrCorrupt, "%w", err))
	}
	return decoded, nil
}
