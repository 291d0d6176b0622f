package codec

import (
	"encoding/json"
	"fmt"
	"reflect"
)

// refuse explains what is wrong at path, a series of field selectors.
func refuse(path, format string, args ...any) error {
	subject := "it"
	if path != "" {
		subject = "field " + path[1:]
	}
	return fmt.Errorf("%s %s", subject, fmt.Sprintf(format, args...))
}

func refuseUnexported(path string) error {
	return refuse(path, `is unexported: export it, or tag it msgpack:"-" to leave it out`)
}

// remedy ends every refusal of a type.
const remedy = "to bring an encoding of your own, wrap the type in sortedmap.Encoded"

var (
	protoMessage  = reflect.TypeFor[interface{ ProtoMessage() }]()
	jsonMarshaler = reflect.TypeFor[json.Marshaler]()
)

// explain improves err, which refuses t at path, if t looks as if it could encode itself.
func explain(t reflect.Type, path string, err error) error {
	switch ptr, binary := reflect.PointerTo(t), binaryMethods.marshaler; {
	case ptr.Implements(protoMessage):
		return refuse(path, "holds the protobuf message %v, which only package proto can encode", t)
	case ptr.Implements(binary) && embeds(t, binary):
		return fmt.Errorf("%w (the MarshalBinary of %v is not used, since an embedded field has one too: name that field)", err, t)
	case ptr.Implements(jsonMarshaler):
		return fmt.Errorf("%w (the MarshalJSON of %v is used only through sortedmap.JSON)", err, t)
	}
	return err
}
