package remote

import (
	"errors"
	"flag"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/larder/larder/derived"
	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/warn/warntest"
)

var largest = flag.Int64("largest", 80<<20, "size of the largest object; try 5500000000 for S3's limit on one request")

// A machine is an empty cache and its log.
type machine struct {
	*derived.Cache
	t   *testing.T
	log warntest.Log
}

func newMachine(t *testing.T, remote derived.Remote) *machine {
	m := &machine{t: t}
	var err error
	m.Cache, err = derived.Open(t.TempDir(), derived.Options{Remote: remote, Logger: m.log.Logger()})
	check.OK(t, err)
	t.Cleanup(func() { check.OK(t, m.Close()) })
	check.OK(t, m.SetLimits(derived.Limits{Bytes: max(2**largest, 1<<30)}))
	return m
}

// save stores size bytes that do not compress.
func (m *machine) save(name string, size int64) derived.Object {
	obj, err := m.Save(m.t.Context(), name, io.LimitReader(rand.NewChaCha8([32]byte{}), size), derived.SaveOptions{})
	check.OK(m.t, err)
	return obj
}

// finds reports whether Get finds want, and reads it through.
func (m *machine) finds(want derived.Object) bool {
	h, err := m.Get(m.t.Context(), want.Name, nil)
	if errors.Is(err, derived.ErrNotFound) {
		return false
	}
	check.OK(m.t, err)
	_, err = io.Copy(io.Discard, h)
	check.OK(m.t, errors.Join(err, h.Close()))
	if h.Digest != want.Digest {
		m.t.Errorf("fetched %+v, want %+v", h.Object, want)
	}
	return true
}

// finish closes the cache, and checks for one warning with the given text, or
// for none if that is empty.
func (m *machine) finish(warning string) {
	m.t.Helper()
	check.OK(m.t, m.Close())
	lines := m.log.Lines()
	text := strings.Join(lines, "\n")
	if len(lines) != min(len(warning), 1) || !strings.Contains(text, warning) || strings.Contains(text, password) {
		m.t.Errorf("warnings: %q, want %q", lines, warning)
	}
}

func TestObjectsTravel(t *testing.T) {
	onEachServer(t, func(t *testing.T, s server) {
		a, b := newMachine(t, s.remote(writer, password)), newMachine(t, s.remote(writer, password))
		objects := []derived.Object{
			a.save("empty", 0), a.save("replaced", 1), a.save("replaced", 1000),
			a.save("2 MB", 2_000_000), a.save("the same 2 MB", 2_000_000), a.save("largest", *largest),
		}
		a.finish("")
		for i, obj := range objects {
			if i != 1 && !b.finds(obj) {
				t.Errorf("%s did not travel", obj.Name)
			}
		}
		if b.finds(derived.Object{Name: "never saved"}) {
			t.Error("found what was never saved")
		}
		b.finish("")
		if streams, err := os.ReadDir(s.folder); s.folder != "" && (err != nil || len(streams) != 7) {
			t.Errorf("the store holds %d streams, want 5 records and 2 contents: %v", len(streams), err)
		}
	})
}

func TestDamageInTheStoreHeals(t *testing.T) {
	for name, damage := range map[string]func(string) error{
		"lost":      os.Remove,
		"truncated": func(path string) error { return os.Truncate(path, 1<<20) },
	} {
		t.Run(name, func(t *testing.T) {
			onEachServer(t, func(t *testing.T, s server) {
				if s.folder == "" {
					t.Skip("this server's streams are not files")
				}
				remote := s.remote(writer, password)
				a, b := newMachine(t, remote), newMachine(t, remote)
				obj := a.save("n", 2_000_000)
				a.finish("")
				streams, err := os.ReadDir(s.folder)
				check.OK(t, err)
				for _, stream := range streams {
					if info, err := stream.Info(); err == nil && info.Size() > obj.Size {
						check.OK(t, damage(filepath.Join(s.folder, stream.Name())))
					}
				}
				if b.finds(obj) {
					t.Error("found a damaged object")
				}
				b.save("n", obj.Size)
				b.finish("reading content")
				if !newMachine(t, remote).finds(obj) {
					t.Error("the save did not repair the store")
				}
			})
		})
	}
}

func TestWrongCredentialsCostOneWarning(t *testing.T) {
	onEachServer(t, func(t *testing.T, s server) {
		m := newMachine(t, s.remote(writer, password+"x"))
		if m.finds(derived.Object{Name: "n"}) || !m.finds(m.save("n", 100)) {
			t.Error("the cache does not work by itself")
		}
		m.finish("answered 40")
	})
}

func TestNginxKeepsReadersFromWriting(t *testing.T) {
	s := startNginx(t)
	a, b := newMachine(t, s.remote(writer, password)), newMachine(t, s.remote(reader, password))
	shared, private := a.save("shared", 100), b.save("private", 2_000_000)
	a.finish("")
	if !b.finds(shared) {
		t.Error("a reader cannot read")
	}
	b.finish("answered 401")
	if newMachine(t, s.remote(writer, password)).finds(private) {
		t.Error("a reader can write")
	}
}

func TestNginxDefaultBodyLimitLosesOnlyLargeObjects(t *testing.T) {
	remote := startNginx(t, "client_max_body_size 0;", "").remote(writer, password)
	a, b := newMachine(t, remote), newMachine(t, remote)
	large, small := a.save("large", 2_000_000), a.save("small", 500_000)
	a.finish("answered 413")
	if b.finds(large) || !b.finds(small) {
		t.Error("want the small object alone to travel")
	}
	b.finish("")
}
