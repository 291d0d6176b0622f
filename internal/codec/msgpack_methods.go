package codec

import (
	"bytes"
	"fmt"

	"github.com/vmihailenco/msgpack/v5"
	"github.com/vmihailenco/msgpack/v5/msgpcode"

	"github.com/larder/larder/internal/errs"
)

// The methods of the msgpack package run the library's own decoder, which trusts
// lengths, recurses without limit, and panics on a map key that cannot be hashed.
// So their bytes are scanned before decoding, and also after encoding, so that
// nothing is stored that could not be read back.

var errNotMsgpack = errs.Because(ErrType, "the result is not MessagePack within the limits")

// encodeStream allows a series of values, which is what Encoder.EncodeMulti writes.
func encodeStream(m msgpack.CustomEncoder) ([]byte, error) {
	var buf bytes.Buffer
	e := msgpack.GetEncoder()
	defer msgpack.PutEncoder(e)
	e.Reset(&buf)
	if err := m.EncodeMsgpack(e.SetSortMapKeys(true)); err != nil {
		return nil, err
	}
	if scanSeries(buf.Bytes()) != nil {
		return nil, errNotMsgpack
	}
	return buf.Bytes(), nil
}

// decodeStream takes a lone nil for the zero value, as the library does. But the
// library does so at any leading nil, and drops the values that follow it.
func decodeStream(u msgpack.CustomDecoder, data []byte) (err error) {
	if err := scanSeries(data); err != nil || len(data) == 1 && data[0] == msgpcode.Nil {
		return err
	}
	defer catch(&err)
	r, d := bytes.NewReader(data), msgpack.GetDecoder()
	defer msgpack.PutDecoder(d)
	d.Reset(r)
	err = u.DecodeMsgpack(d)
	return finished(data[len(data)-r.Len():], err)
}

// marshalMsgpack goes through the library, which frames a registered extension.
func marshalMsgpack(m msgpack.Marshaler) ([]byte, error) {
	data, err := msgpack.Marshal(m)
	if err == nil && scan(data) != nil {
		err = errNotMsgpack
	}
	return data, err
}

func unmarshalMsgpack(u msgpack.Unmarshaler, data []byte) (err error) {
	if err := scan(data); err != nil {
		return err
	}
	defer catch(&err)
	return msgpack.Unmarshal(data, u)
}

// catch, when deferred, turns a panic into *err.
func catch(err *error) {
	if r := recover(); r != nil {
		*err = fmt.Errorf("panic: %v", r)
	}
}
