package journal

import (
	"errors"
	"log/slog"
	"maps"
	"sync"
	"testing"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/vfs/faultfs"
	"github.com/larder/larder/internal/warn"
	"github.com/larder/larder/lrudisk/internal/cachedir"
	"github.com/larder/larder/lrudisk/internal/index"
)

// A rig is a writer of a new journal, and the index that it describes.
type rig struct {
	*Writer
	fs  *faultfs.FS
	src Source
}

func newRig(t *testing.T, c Config) *rig {
	path := t.TempDir()
	fsys := faultfs.New(path)
	dir := check.Must(cachedir.New(fsys, path, cachedir.Options{Log: warn.New(slog.New(slog.DiscardHandler))}))
	check.OK(t, dir.Acquire())
	state := check.Must(Load(dir, c))
	src := Source{Lock: new(sync.Mutex), Index: state.Index, Edits: maps.All(map[string][]index.Value{})}
	r := &rig{NewWriter(dir, c, state), fsys, src}
	t.Cleanup(func() { check.OK(t, errors.Join(r.Close(), dir.Release())) })
	check.OK(t, r.Rebuild(src))
	return r
}

func (r *rig) put(key string, values []index.Value) {
	x := r.src.Index
	x.SetValues(x.Add(key, x.Hash(key)), values)
	r.Edit(key)
	r.Commit(key, values)
	r.Clean(key, values)
}

func (r *rig) load() *State { return check.Must(Load(r.dir, r.config)) }

func TestNextWriteCompletesATornRecord(t *testing.T) {
	r := newRig(t, pairs)
	r.put("a", pair("1", "2"))
	r.fs.FailNth(1)
	check.Is(t, r.Flush(), faultfs.ErrInjected)
	check.Equal(t, "failing", r.Failing(), true)
	check.OK(t, r.Flush())
	check.Equal(t, "entries", usable(r.load()), map[string][]index.Value{"a": pair("1", "2")})
	check.Equal(t, "irregular", r.load().Irregular, false)
}

func TestRebuildKeepsWhatChangesMeanwhile(t *testing.T) {
	r := newRig(t, pairs)
	r.put("removed", pair("1", "2"))
	r.put("kept", pair("3", "4"))
	r.fs.SetHook(func(op faultfs.Op, _ string) error {
		if op == faultfs.Sync { // both entries have been copied
			r.src.Index.Remove(r.src.Index.Find("removed"))
			r.Remove("removed")
			r.put("added", pair("5", "6"))
		}
		return nil
	})
	check.OK(t, r.Rebuild(r.src))
	check.Equal(t, "entries", usable(r.load()), map[string][]index.Value{"kept": pair("3", "4"), "added": pair("5", "6")})
}
