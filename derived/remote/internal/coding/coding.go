// Package coding undoes the content codings of HTTP answers.
package coding

import (
	"compress/gzip"
	"compress/zlib"
	"io"
	"slices"
	"strings"

	"github.com/larder/larder/internal/errs"
)

// maxCodings bounds the decoders that one answer can make a client stack up.
const maxCodings = 3

// Decode returns the plain form of a body that came with these values of Content-Encoding.
// Requests ask for no coding, but RFC 9110 lets a server disregard that, and some
// proxies compress everything. After an error, the caller still has to close encoded.
func Decode(encoded io.ReadCloser, fields ...string) (io.ReadCloser, error) {
	codings := strings.FieldsFunc(strings.ToLower(strings.Join(fields, ",")),
		func(c rune) bool { return c == ',' || c == ' ' || c == '\t' })
	if len(codings) > maxCodings {
		return nil, errs.Because(errs.Invalid, "the answer has %d content codings", len(codings))
	}
	var body io.Reader = encoded
	for _, coding := range slices.Backward(codings) {
		var err error
		switch coding {
		case "identity":
		case "gzip", "x-gzip":
			body, err = gzip.NewReader(body)
		case "deflate":
			body, err = zlib.NewReader(body)
		default:
			// The coding is not quoted, since a server may echo the request anywhere.
			err = errs.Because(errs.Invalid, "the answer has a content coding other than gzip or deflate")
		}
		if err != nil {
			return nil, err
		}
	}
	return struct {
		io.Reader
		io.Closer
	}{body, encoded}, nil
}
