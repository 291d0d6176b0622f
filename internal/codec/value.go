package codec

import "reflect"

// A Value encodes values of type V. Equal values have equal encodings, as far as
// their own marshaling methods allow. It is safe for concurrent use.
type Value[V any] struct {
	plan        *plan
	fingerprint Fingerprint
	number      *step // if V is a number or a boolean
	vars        varPool[V]
}

// NewValue returns the codec for V. Its error matches [ErrType].
func NewValue[V any]() (*Value[V], error) {
	return cached(func() (*Value[V], error) {
		p, err := newPlanner(asValue, editionExact).root(reflect.TypeFor[V]())
		if err != nil {
			return nil, err
		}
		c := &Value[V]{plan: p, fingerprint: digest(describe(p, asValue))}
		if p.form <= formFloat {
			c.number = &p.flat.steps[0]
		}
		return c, nil
	})
}

// Width returns the length of every encoding, or [Variable].
func (c *Value[V]) Width() int { return c.plan.width() }

// Fingerprint identifies the encoding of V as a value.
func (c *Value[V]) Fingerprint() Fingerprint { return c.fingerprint }

// Append appends the encoding of value to dst, which does not escape. It fails
// with [ErrTooLarge], [ErrType] or the error of a marshaling method, and then
// returns dst as it was.
func (c *Value[V]) Append(dst []byte, value V) ([]byte, error) {
	raw, isRaw := rawBytes(c.plan, &value)
	switch {
	case len(raw) > MaxValueSize || len(raw) > MaxValueSize-len(rawMark) && hasRawMark(raw) || c.plan.width() > MaxValueSize:
		return dst, errValueSize
	case isRaw:
		return appendRawValue(dst, c.plan, raw), nil
	case c.plan.flat != nil:
		return appendFlat(c.plan.flat, dst, &value), nil
	}
	pooled := c.vars.get()
	*pooled = value
	dst, err := appendMsgpack(dst, c.plan, reflect.ValueOf(pooled).Elem())
	c.vars.put(pooled)
	return dst, err
}

// Decode returns the value that data encodes. Its error matches [ErrCorrupt].
func (c *Value[V]) Decode(data []byte) (V, error) {
	var value, zero V
	if s := c.number; s != nil && len(data) == s.width {
		if bits, ok := s.native(readUint(data, s.width)); ok {
			return fromBits[V](bits), nil
		}
	}
	var err error
	switch {
	case len(data) > MaxValueSize:
		return zero, errOverlong
	case c.plan.flat != nil:
		err = finished(readFlat(c.plan.flat, data, &value))
	case c.plan.isRaw():
		return readRawValue[V](c.plan, data), nil
	default:
		pooled := c.vars.get()
		err = readMsgpack(data, c.plan, reflect.ValueOf(pooled).Elem())
		value = *pooled
		c.vars.put(pooled)
	}
	if err != nil {
		return zero, err
	}
	return value, nil
}
