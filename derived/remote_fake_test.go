package derived_test

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"maps"
	"math/rand/v2"
	"net"
	"net/http"
	"slices"
	"strconv"
	"sync"
	"testing"

	"github.com/larder/larder/derived"
	"github.com/larder/larder/derived/remote/httpremote"
	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/remotetest"
	"github.com/larder/larder/internal/warn/warntest"
)

const remoteToken = "t0p-secret"

// A fakeRemote is an HTTP store reached through in-memory pipes, so that it
// runs on the fake clock of testing/synctest.
type fakeRemote struct {
	*httpremote.Remote
	store remotetest.Store

	mu    sync.Mutex
	log   []string // "PUT record", "HEAD content" and so on, in order of arrival
	fault remoteFault
}

// A remoteCall is a request, with the stream that it stores or asks for.
type remoteCall struct {
	http.ResponseWriter
	*http.Request
	stream []byte
}

// A remoteFault sees each request first, and reports whether it has answered.
type remoteFault func(remoteCall) bool

func (c remoteCall) kind() string {
	if c.stream == nil {
		return "absent"
	}
	kinds := map[string]string{"LDRR": "record", "LDRT": "root", "LDRL": "list", "LDRP": "pack", "LDRH": "history", "LDRM": "times"}
	return cmp.Or(kinds[string(c.stream[:min(len(c.stream), 4)])], "content")
}

// send promises length bytes and sends b.
func (c remoteCall) send(b []byte, length int) {
	c.ResponseWriter.Header().Set("Content-Length", strconv.Itoa(length))
	c.more(b)
}

func (c remoteCall) more(b []byte) {
	_, _ = c.ResponseWriter.Write(b)
	_ = http.NewResponseController(c.ResponseWriter).Flush()
}

type remoteListener chan net.Conn

func (l remoteListener) Addr() net.Addr { return new(net.TCPAddr) }
func (l remoteListener) Close() error   { close(l); return nil }

func (l remoteListener) Accept() (net.Conn, error) {
	if conn, ok := <-l; ok {
		return conn, nil
	}
	return nil, net.ErrClosed
}

func newFakeRemote(t *testing.T) *fakeRemote {
	f := new(fakeRemote)
	listener, server := make(remoteListener), &http.Server{Handler: f}
	go func() { _ = server.Serve(listener) }()
	transport := &http.Transport{DialContext: func(context.Context, string, string) (net.Conn, error) {
		near, far := net.Pipe()
		listener <- far
		return near, nil
	}}
	t.Cleanup(func() { _ = server.Close() })
	var err error
	f.Remote, err = httpremote.New("http://127.0.0.1", httpremote.Options{
		Token: remoteToken, Client: &http.Client{Transport: transport},
	})
	if err != nil {
		t.Fatal(err)
	}
	return f
}

func (f *fakeRemote) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body, err := io.ReadAll(r.Body)
	if err != nil {
		return
	}
	call := remoteCall{w, r, body}
	if r.Method != http.MethodPut {
		call.stream = f.store.Stream(r.URL.Path)
	}
	f.mu.Lock()
	f.log = append(f.log, r.Method+" "+call.kind())
	fault := f.fault
	f.mu.Unlock()
	if fault == nil || !fault(call) {
		r.Body = io.NopCloser(bytes.NewReader(body))
		f.store.ServeHTTP(w, r)
	}
}

func (f *fakeRemote) setFault(fault remoteFault) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.fault = fault
}

// edit replaces each stored stream of one kind, or deletes it if change gives nil.
func (f *fakeRemote) edit(kind string, change func([]byte) []byte) {
	streams := f.store.Streams()
	for _, path := range slices.Sorted(maps.Keys(streams)) {
		if b := streams[path]; (remoteCall{stream: b}).kind() == kind {
			f.store.Replace(path, change(slices.Clone(b)))
		}
	}
}

// requests returns those that have arrived since it was last called.
func (f *fakeRemote) requests() []string {
	f.mu.Lock()
	defer f.mu.Unlock()
	log := f.log
	f.log = nil
	return log
}

// traffic returns the bytes that have moved since it was last called.
func (f *fakeRemote) traffic() (down, up int) {
	traffic := f.store.TakeTraffic()
	return traffic.Down, traffic.Up
}

// count returns how many streams of a kind the store has.
func (f *fakeRemote) count(kind string) (n int) {
	for _, b := range f.store.Streams() {
		if (remoteCall{stream: b}).kind() == kind {
			n++
		}
	}
	return n
}

// A remoteMachine is a cache with a directory and a log of its own.
type remoteMachine struct {
	*derived.Cache
	t    *testing.T
	dir  string
	opts derived.Options
	log  warntest.Log
}

func newRemoteMachine(t *testing.T, opts derived.Options) *remoteMachine {
	m := &remoteMachine{t: t, dir: t.TempDir(), opts: opts}
	m.opts.Logger = m.log.Logger()
	m.open()
	t.Cleanup(m.close)
	return m
}

func (f *fakeRemote) machine(t *testing.T) *remoteMachine {
	return newRemoteMachine(t, derived.Options{Remote: f})
}

func (m *remoteMachine) open() {
	var err error
	m.Cache, err = derived.Open(m.dir, m.opts)
	check.OK(m.t, err)
}

func (m *remoteMachine) close() { check.OK(m.t, m.Close()) }

// restart finishes the uploads, and goes on as the next process would.
func (m *remoteMachine) restart() {
	m.close()
	m.open()
}

func (m *remoteMachine) save(name string, content []byte) derived.Object {
	m.t.Helper()
	obj, err := m.Save(m.t.Context(), name, bytes.NewReader(content), derived.SaveOptions{})
	check.OK(m.t, err)
	return obj
}

// expect checks that Get gives want, or a miss if that is nil.
func (m *remoteMachine) expect(name string, want []byte) {
	m.t.Helper()
	h, err := m.Get(m.t.Context(), name, nil)
	if want == nil && errors.Is(err, derived.ErrNotFound) {
		return
	}
	check.OK(m.t, err)
	m.expectContent(h, name, want)
}

// expectContent closes h.
func (m *remoteMachine) expectContent(h *derived.Handle, name string, want []byte) {
	m.t.Helper()
	got, err := io.ReadAll(h)
	check.OK(m.t, errors.Join(err, h.Close()))
	if want == nil || !bytes.Equal(got, want) {
		m.t.Errorf("Get(%q) gave %d bytes, not the %d wanted (0 for a miss)", name, len(got), len(want))
	}
}

// remoteNoise returns content that does not compress.
func remoteNoise(size int) []byte {
	b := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(b)
	return b
}

// remoteLarge is too large to ride in a record.
var remoteLarge = remoteNoise(300 << 10)
