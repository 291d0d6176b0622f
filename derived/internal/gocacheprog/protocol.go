package gocacheprog

import (
	"bufio"
	"bytes"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strconv"
	"time"
)

// The go command's side of the conversation is described by its package
// cmd/go/internal/cacheprog. Each message is a line of JSON, and a put of one
// byte or more is followed by a line with the body as a base64 string:
//
//	{"ID":7,"Command":"put","ActionID":"…","OutputID":"…","BodySize":5}
//	"aGVsbG8="

const (
	commandGet   = "get"
	commandPut   = "put"
	commandClose = "close"
)

type request struct {
	ID       int64
	Command  string
	ActionID []byte `json:",omitempty"`
	OutputID []byte `json:",omitempty"`
	BodySize int64  `json:",omitempty"`
}

type response struct {
	ID            int64
	Err           string    `json:",omitempty"`
	KnownCommands []string  `json:",omitempty"`
	Miss          bool      `json:",omitempty"`
	OutputID      []byte    `json:",omitempty"`
	Size          int64     `json:",omitempty"`
	Time          time.Time `json:",omitzero"`
	DiskPath      string    `json:",omitempty"`
}

// greetingLine opens the conversation. It is written out because encoding/json takes 0.4 ms to start.
const greetingLine = `{"ID":0,"KnownCommands":["get","put","close"]}` + "\n"

// appendLine appends res as a line of JSON. For why most are written by hand,
// see parsePlainGet.
func (res response) appendLine(b []byte) (_ []byte, err error) {
	if res.Err != "" || len(res.KnownCommands) > 0 || needsEscapes(res.DiskPath) {
		line, err := json.Marshal(res)
		return append(append(b, line...), '\n'), err
	}
	b = strconv.AppendInt(append(b, `{"ID":`...), res.ID, 10)
	if res.Miss {
		b = append(b, `,"Miss":true`...)
	}
	if len(res.OutputID) > 0 {
		b = append(base64.StdEncoding.AppendEncode(append(b, `,"OutputID":"`...), res.OutputID), '"')
	}
	if res.Size != 0 {
		b = strconv.AppendInt(append(b, `,"Size":`...), res.Size, 10)
	}
	if !res.Time.IsZero() {
		b, err = res.Time.UTC().AppendText(append(b, `,"Time":"`...))
		b = append(b, '"')
	}
	if res.DiskPath != "" {
		b = append(append(append(b, `,"DiskPath":"`...), res.DiskPath...), '"')
	}
	return append(b, "}\n"...), err
}

func needsEscapes(s string) bool {
	for i := range len(s) {
		if s[i] < ' ' || s[i] == '"' || s[i] == '\\' {
			return true
		}
	}
	return false
}

// errProtocol means that the reader has lost its place in the input.
var errProtocol = errors.New("input is not the GOCACHEPROG protocol")

const (
	// maxLine bounds a request without its body. Real ones have 200 bytes.
	maxLine = 64 << 10
	// bodyChunk is as many bytes as maxLine characters of base64 can hold.
	bodyChunk = maxLine / 4 * 3
)

// A reader parses requests in constant memory, whatever size they claim.
type reader struct {
	in    *bufio.Reader
	chunk []byte // made by the first body
}

func newReader(in io.Reader) *reader {
	return &reader{in: bufio.NewReaderSize(in, maxLine)}
}

// next returns the next request, or io.EOF if the input ends between two. The
// caller must then consume the request's body.
func (r *reader) next() (request, error) {
	if err := r.skipSpace(); err != nil {
		return request{}, err
	}
	line, err := r.in.ReadSlice('\n')
	if errors.Is(err, bufio.ErrBufferFull) {
		return request{}, fmt.Errorf("%w: a request is longer than %d bytes", errProtocol, maxLine)
	}
	if err != nil && !errors.Is(err, io.EOF) {
		return request{}, err
	}
	if req, ok := parsePlainGet(line); ok {
		return req, nil
	}
	var parsed struct {
		request
		ObjectID []byte // OutputID's name before Go 1.24, and in golangci-lint 1.62 to 1.64
	}
	if err := json.Unmarshal(line, &parsed); err != nil {
		return request{}, fmt.Errorf("%w: %w", errProtocol, err)
	}
	req := parsed.request
	if len(req.OutputID) == 0 && len(parsed.ObjectID) > 0 {
		req.OutputID = parsed.ObjectID
	}
	if req.BodySize < 0 {
		return request{}, fmt.Errorf("%w: request %d has a body of %d bytes", errProtocol, req.ID, req.BodySize)
	}
	return req, nil
}

// parsePlainGet reads a get that is spelled exactly as the go command spells it.
// A warm build is little but gets and hits, and encoding/json took a tenth of
// this process's time over them.
func parsePlainGet(line []byte) (req request, ok bool) {
	line, ok1 := bytes.CutPrefix(line, []byte(`{"ID":`))
	line, ok2 := bytes.CutSuffix(line, []byte(`"}`+"\n"))
	id, action, ok3 := bytes.Cut(line, []byte(`,"Command":"get","ActionID":"`))
	if !ok1 || !ok2 || !ok3 || len(id) == 0 || id[0] < '1' || bytes.IndexByte(action, '\r') >= 0 {
		return req, false // strconv and base64 allow more than JSON does
	}
	var err1, err2 error
	req.Command = commandGet
	req.ID, err1 = strconv.ParseInt(string(id), 10, 64)
	req.ActionID, err2 = base64.StdEncoding.AppendDecode([]byte{}, action)
	return req, err1 == nil && err2 == nil
}

// body decodes the body of req and passes it to emit in pieces, each valid
// only during the call.
func (r *reader) body(req request, emit func([]byte)) error {
	if req.BodySize == 0 {
		return nil
	}
	if err := r.decodeString(req.BodySize, emit); err != nil {
		if errors.Is(err, io.EOF) {
			err = io.ErrUnexpectedEOF
		}
		return fmt.Errorf("%w: the %d-byte body of request %d: %w", errProtocol, req.BodySize, req.ID, err)
	}
	return nil
}

func (r *reader) decodeString(size int64, emit func([]byte)) error {
	if err := r.skipSpace(); err != nil {
		return err
	}
	if err := r.quote(); err != nil {
		return err
	}
	if r.chunk == nil {
		r.chunk = make([]byte, bodyChunk)
	}
	for size > 0 {
		// Take the whole groups of four that have arrived, and wait for no more
		// than one: a body shorter than it claims then fails at its closing quote
		// instead of hanging.
		groups := max(r.in.Buffered()/4, 1)
		want := int(min(size, int64(groups*3)))
		text, err := r.in.Peek(base64.StdEncoding.EncodedLen(want))
		if err != nil {
			return err
		}
		got, err := base64.StdEncoding.Decode(r.chunk, text)
		if err != nil || got != want {
			return errors.New("not base64 of that size")
		}
		emit(r.chunk[:got])
		size -= int64(got)
		_, _ = r.in.Discard(len(text)) // cannot fail after Peek
	}
	return r.quote()
}

func (r *reader) quote() error {
	c, err := r.in.ReadByte()
	if err == nil && c != '"' {
		return fmt.Errorf("found %q in place of a quotation mark", c)
	}
	return err
}

func (r *reader) skipSpace() error {
	for {
		c, err := r.in.ReadByte()
		if err != nil {
			return err
		}
		if c != ' ' && c != '\t' && c != '\r' && c != '\n' {
			return r.in.UnreadByte()
		}
	}
}
