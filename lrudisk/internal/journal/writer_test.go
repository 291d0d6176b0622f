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
	src := Source{Lock: new(sync.Mutex), Index: state.Index, Edits: maps.All(map[string]*index.Contents{})}
	r := &rig{NewWriter(dir, c, state), fsys, src}
	t.Cleanup(func() { check.OK(t, errors.Join(r.Close(), dir.Release())) })
	check.OK(t, r.Rebuild(src))
	return r
}

func (r *rig) put(key string, c *index.Contents) {
	x := r.src.Index
	id := x.Add(key, x.Hash(key))
	x.SetContents(id, *c)
	r.Edit(0, key)
	r.Commit(key, c)
	r.Clean(id, key, c)
}

func bothFormats(t *testing.T, test func(*testing.T, *rig)) {
	t.Run("text", func(t *testing.T) { test(t, newRig(t, pairs)) })
	t.Run("packed", func(t *testing.T) { test(t, newRig(t, Config{ValueCount: 2, Pack: true, Sync: true})) })
}

func (r *rig) load() *State { return check.Must(Load(r.dir, r.config)) }

func TestNextWriteCompletesATornRecord(t *testing.T) {
	bothFormats(t, func(t *testing.T, r *rig) {
		r.put("a", pair("1", "2"))
		r.fs.FailNth(1)
		check.Is(t, r.Flush(), faultfs.ErrInjected)
		check.Equal(t, "failing", r.Failing(), true)
		check.OK(t, r.Flush())
		check.Equal(t, "entries", usable(r.load()), map[string][]index.Value{"a": pair("1", "2").Values})
		check.Equal(t, "irregular", r.load().Irregular, false)
	})
}

func TestRebuildKeepsWhatChangesMeanwhile(t *testing.T) {
	bothFormats(t, func(t *testing.T, r *rig) {
		r.put("removed", pair("1", "2"))
		r.put("kept", pair("3", "4"))
		r.fs.SetHook(func(op faultfs.Op, _ string) error {
			if op == faultfs.Sync && r.src.Index.Find("removed") != 0 { // both entries have been copied
				r.src.Index.Remove(r.src.Index.Find("removed"))
				r.Remove("removed")
				r.put("added", pair("5", "6"))
			}
			return nil
		})
		check.OK(t, r.Rebuild(r.src))
		check.Equal(t, "entries", usable(r.load()), map[string][]index.Value{"kept": pair("3", "4").Values, "added": pair("5", "6").Values})
	})
}
