package gocacheprog

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"runtime"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/larder/larder/internal/check"
)

// A message is a request with its body.
type message struct {
	Request request
	Body    []byte
}

// encode frames messages as the go command does, blank line included.
func encode(messages ...message) []byte {
	var b bytes.Buffer
	for _, m := range messages {
		line, _ := json.Marshal(m.Request)
		fmt.Fprintf(&b, "%s\n\n", line)
		if len(m.Body) > 0 {
			fmt.Fprintf(&b, "%q\n", base64.StdEncoding.EncodeToString(m.Body))
		}
	}
	return b.Bytes()
}

// decode returns the messages before the first error, and that error.
func decode(in io.Reader) (messages []message, err error) {
	r := newReader(in)
	for {
		var m message
		m.Request, err = r.next()
		if err != nil {
			return messages, err
		}
		if err := r.body(m.Request, func(p []byte) { m.Body = append(m.Body, p...) }); err != nil {
			return messages, err
		}
		messages = append(messages, m)
	}
}

func noise(n int) []byte {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{byte(n)}).Read(b)
	return b
}

func TestReaderReturnsWhatWasSent(t *testing.T) {
	var want []message
	for i, n := range []int{0, 1, 2, 3, 4, bodyChunk - 1, bodyChunk, bodyChunk + 1, 2*bodyChunk + 2} {
		want = append(want, message{request{int64(i), commandPut, noise(32), noise(31), int64(n)}, noise(n)})
	}
	for name, wrap := range map[string]func(io.Reader) io.Reader{
		"whole":      func(r io.Reader) io.Reader { return r },
		"halves":     iotest.HalfReader,
		"byte-wise":  iotest.OneByteReader,
		"EOF in one": iotest.DataErrReader,
	} {
		got, err := decode(wrap(bytes.NewReader(encode(want...))))
		if !errors.Is(err, io.EOF) {
			t.Errorf("%s: ended with %v", name, err)
		}
		if diff := cmp.Diff(want, got, cmp.Comparer(bytes.Equal)); diff != "" {
			t.Errorf("%s (-want +got):\n%s", name, diff)
		}
	}
}

const putOf5 = `{"ID":1,"Command":"put","BodySize":5}` + "\n"

var malformed = map[string]string{
	"not JSON":         "hello\n",
	"cut request":      `{"ID":1,"Comm`,
	"two on a line":    `{"ID":1}{"ID":2}` + "\n",
	"leading zero":     `{"ID":01,"Command":"get","ActionID":"AAAA"}` + "\n",
	"return in ID":     `{"ID":1,"Command":"get","ActionID":"AA` + "\r" + `AA"}` + "\n",
	"wrong type":       `{"ID":"1"}` + "\n",
	"endless line":     `{"Command":"` + strings.Repeat("x", maxLine),
	"negative size":    `{"ID":1,"BodySize":-1}` + "\n",
	"huge size":        `{"ID":1,"BodySize":9223372036854775807}` + "\n\"aGVsbG8h\"\n",
	"no body":          putOf5,
	"request for body": putOf5 + putOf5,
	"cut body":         putOf5 + `"aGVs`,
	"unclosed body":    putOf5 + `"aGVsbG8=`,
	"short body":       putOf5 + `"aGVsbA=="` + "\n",
	"long body":        putOf5 + `"aGVsbG8h"` + "\n",
	"longer body":      putOf5 + `"aGVsbG8=aGVs"` + "\n",
	"not base64":       putOf5 + `"aGV*bG8="` + "\n",
	"newlines in body": putOf5 + "\"aGVs\n\n\n\n\"\n",
}

func TestReaderRefusesMalformedInput(t *testing.T) {
	for name, input := range malformed {
		got, err := decode(strings.NewReader(input))
		if len(got) > 0 || !errors.Is(err, errProtocol) || errors.Is(err, io.EOF) {
			t.Errorf("%s: got %v and %v, want only a protocol error", name, got, err)
		}
	}
}

func TestBodyTakesConstantMemory(t *testing.T) {
	const size = 3 << 18
	input := fmt.Appendf(nil, "{\"BodySize\":%d}\n\"%s\"\n", size, strings.Repeat("AAAA", size/3))
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	r := newReader(bytes.NewReader(input))
	req, err := r.next()
	check.OK(t, errors.Join(err, r.body(req, func([]byte) {})))
	runtime.ReadMemStats(&after)
	if n := after.TotalAlloc - before.TotalAlloc; n > size/2 {
		t.Errorf("%d bytes allocated for a body of %d", n, size)
	}
}

func FuzzReader(f *testing.F) {
	for _, input := range malformed {
		if len(input) < 1000 {
			f.Add([]byte(input))
		}
	}
	f.Add(encode(
		message{Request: request{ID: 1, Command: commandGet, ActionID: noise(32)}},
		message{request{2, commandPut, noise(32), noise(32), 7}, noise(7)},
		message{Request: request{ID: 3, Command: commandClose}},
	))
	f.Fuzz(func(t *testing.T, input []byte) {
		line, _, _ := bytes.Cut(input, []byte("\n"))
		if got, ok := parsePlainGet(append(line[:len(line):len(line)], '\n')); ok {
			var want request
			if err := json.Unmarshal(line, &want); err != nil || !cmp.Equal(got, want) {
				t.Fatalf("read as %+v, but by encoding/json as %+v, %v", got, want, err)
			}
		}
		got, err := decode(bytes.NewReader(input))
		if errors.Is(err, io.EOF) == errors.Is(err, errProtocol) {
			t.Fatalf("ended with %v", err)
		}
		for _, m := range got {
			if int64(len(m.Body)) != m.Request.BodySize {
				t.Fatalf("%d bytes for %+v", len(m.Body), m.Request)
			}
		}
		// Neither how the input is cut up nor how it is spelled may matter.
		trickled, _ := decode(iotest.OneByteReader(bytes.NewReader(input)))
		respelled, _ := decode(bytes.NewReader(encode(got...)))
		if diff := cmp.Diff(got, trickled); diff != "" {
			t.Fatalf("read byte by byte:\n%s", diff)
		}
		if diff := cmp.Diff(got, respelled, cmpopts.EquateEmpty()); diff != "" && len(input) < maxLine/8 {
			t.Fatalf("encoded again:\n%s", diff)
		}
	})
}

func FuzzResponse(f *testing.F) {
	for _, path := range []string{"/cache/a", `C:\cache`, "/\"", "/\n", "/名前", "/\xff", ""} {
		f.Add(path, noise(32), int64(len(path)), int64(1e18))
	}
	f.Fuzz(func(t *testing.T, path string, output []byte, size, nanoseconds int64) {
		res := response{ID: size, OutputID: output, Size: size, Time: time.Unix(0, nanoseconds).UTC(), DiskPath: path}
		line, err := res.appendLine(nil)
		check.OK(t, err)
		reference, err := json.Marshal(res)
		check.OK(t, err)
		var got, want response
		check.OK(t, errors.Join(json.Unmarshal(line, &got), json.Unmarshal(reference, &want)))
		if diff := cmp.Diff(want, got); diff != "" || bytes.IndexByte(line, '\n') != len(line)-1 {
			t.Errorf("wrote %q\n%s", line, diff)
		}
	})
}

func TestGetAndHitAllocateOnlyTheActionID(t *testing.T) {
	line, _, _ := bytes.Cut(encode(message{Request: request{ID: 12, Command: commandGet, ActionID: noise(32)}}), []byte("\n"))
	line = append(line, '\n')
	hit, buffer := response{OutputID: noise(32), Time: time.Now(), DiskPath: "/cache/a"}, make([]byte, 200)
	allocs := testing.AllocsPerRun(10, func() {
		_, ok := parsePlainGet(line)
		if _, err := hit.appendLine(buffer[:0]); !ok || err != nil {
			t.Fatal(ok, err)
		}
	})
	if allocs > 2 { // the race detector adds one
		t.Errorf("%v allocations", allocs)
	}
}
