package sortedmap

import (
	"bytes"
	"cmp"
	"io"

	"github.com/larder/larder/internal/codec"
	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/table"
)

// codecs holds what it takes to serialize entries of one pair of types.
type codecs[K, V any] struct {
	keys   *codec.Key[K]
	values *codec.Value[V]
}

func newCodecs[K, V any]() (c codecs[K, V], err error) {
	keys, err := codec.NewKey[K]()
	if err != nil {
		return c, err
	}
	values, err := codec.NewValue[V]()
	return codecs[K, V]{keys.Sorted(), values}, err
}

func (c codecs[K, V]) schema() table.Schema {
	return table.Schema{
		Fingerprint: codec.Combine(c.keys.Fingerprint(), c.values.Fingerprint()),
		KeyWidth:    c.keys.Width(),
		ValueWidth:  c.values.Width(),
	}
}

// WriteTo writes the serialized form of m to w and returns its size. Besides the
// errors of w and of marshaling methods, it can give [ErrType] and [ErrTooLarge].
func (m *Map[K, V]) WriteTo(w io.Writer) (int64, error) {
	c, err := newCodecs[K, V]()
	if err != nil {
		return 0, wrap("write", err)
	}
	out := table.NewWriter(w, c.schema())
	var key, value []byte
	rank := 0
	for k, v := range m.entries() {
		key, err = c.keys.Append(key[:0], k)
		if err != nil {
			return out.Written(), wrap("write", err)
		}
		if m.tree.inexact {
			p := m.tree.at(rank)
			key = append(key[:0], p.leaf.texts[p.i]...)
		}
		rank++
		value, err = c.values.Append(value[:0], v)
		if err == nil {
			err = out.Add(key, value)
		}
		if err != nil {
			return out.Written(), wrapKey("write", k, err)
		}
	}
	n, err := out.Finish()
	return n, wrap("write", err)
}

// MarshalBinary returns the bytes that [Map.WriteTo] writes.
func (m *Map[K, V]) MarshalBinary() ([]byte, error) {
	var buf bytes.Buffer
	if _, err := m.WriteTo(&buf); err != nil {
		return nil, err
	}
	return buf.Bytes(), nil
}

// UnmarshalBinary replaces the entries of m with those serialized in data, all of
// which it verifies and none of which it keeps. After an error, which is one that
// [Attach] can give, m is unchanged.
//
// Data from larder's first release holds only the String of a URL in a key. Every URL
// with that String finds such a key, and iteration gives it as the String parses.
func (m *Map[K, V]) UnmarshalBinary(data []byte) error {
	t, err := Attach[K, V](data)
	if err == nil {
		err = t.Verify()
	}
	if err != nil {
		return err
	}
	var loaded Map[K, V]
	loaded.tree.init()
	var repeated error
	inexact := false // not yet the tree's, or Set would look for inexact keys too
	err = t.each(nil, nil, func(e Entry[K, V], encoded []byte) bool {
		var replaced bool
		if text, ok := t.sortedKeys().InexactEncoding(e.Key); ok && text == string(encoded) {
			_, replaced = loaded.tree.set(key{text: text}, nil, e.Value)
			inexact = true
		} else {
			_, replaced = loaded.Set(e.Key, e.Value)
		}
		if replaced {
			repeated = wrapKey("read", e.Key, errs.Because(ErrCorrupt, "the key appears twice"))
		}
		return !replaced
	})
	if err != nil || repeated != nil {
		return cmp.Or(repeated, wrap("read", err))
	}
	loaded.tree.inexact = inexact
	m.tree.replace(loaded.tree)
	return nil
}

// ReadFrom reads r to its end and passes the bytes to [Map.UnmarshalBinary]. It
// returns how many it has read. It stops early if r does not begin as a Map does.
func (m *Map[K, V]) ReadFrom(r io.Reader) (int64, error) {
	var buf bytes.Buffer
	_, err := buf.ReadFrom(io.LimitReader(r, table.HeaderSize))
	if err == nil {
		err = table.CheckHeader(buf.Bytes())
	}
	if err == nil {
		_, err = buf.ReadFrom(r)
	}
	n := int64(buf.Len())
	if err != nil {
		return n, wrap("read", err)
	}
	return n, m.UnmarshalBinary(buf.Bytes())
}
