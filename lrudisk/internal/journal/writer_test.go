package journal

import (
	"errors"
	"log/slog"
	"maps"
	"slices"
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
	fs   *faultfs.FS
	src  Source
	keys []string // by version, from 1
}

func newRig(t *testing.T, c Config) *rig {
	path := t.TempDir()
	fsys := faultfs.New(path)
	dir := check.Must(cachedir.New(fsys, path, cachedir.Options{Log: warn.New(slog.New(slog.DiscardHandler))}))
	check.OK(t, dir.Acquire())
	state := check.Must(Load(dir, c))
	src := Source{Index: state.Index, Edits: maps.All(map[string]*index.Contents{})}
	r := &rig{NewWriter(dir, c, state, new(sync.Mutex)), fsys, src, nil}
	t.Cleanup(func() { check.OK(t, errors.Join(r.Close(), dir.Release())) })
	check.OK(t, r.Rebuild(src))
	return r
}

func (r *rig) put(key string, c *index.Contents) {
	x := r.src.Index
	r.keys = append(r.keys, key)
	c.Version = uint64(len(r.keys))
	x.SetContents(index.Add(x, key, x.Hash(key)), *c)
	r.Edit(key, 0)
	r.Commit(key, *c)
	r.Clean(key, *c)
}

// wantEntries checks that the journal has the index's entries, which have these keys.
func (r *rig) wantEntries(t *testing.T, keys ...string) {
	t.Helper()
	state, want := check.Must(Load(r.dir, r.config)), make(map[string][]index.Value)
	check.Equal(t, "irregular", state.Irregular, false)
	var versions []int64
	for _, key := range keys {
		want[key] = r.src.Index.Values(r.src.Index.Find(key))
		versions = append(versions, int64(slices.Index(r.keys, key)+1))
	}
	if state.Packed {
		check.Equal(t, "versions", live(state), versions)
	} else {
		check.Equal(t, "entries", usable(state), want)
	}
}

func bothFormats(t *testing.T, test func(*testing.T, *rig)) {
	t.Run("text", func(t *testing.T) { test(t, newRig(t, pairs)) })
	t.Run("packed", func(t *testing.T) { test(t, newRig(t, Config{ValueCount: 2, Pack: true, Sync: true})) })
}

func TestNextWriteCompletesATornRecord(t *testing.T) {
	bothFormats(t, func(t *testing.T, r *rig) {
		r.put("a", pair("1", "2"))
		r.fs.FailNth(1)
		check.Is(t, r.Flush(), faultfs.ErrInjected)
		check.Equal(t, "failing", r.Failing(), true)
		check.OK(t, r.Flush())
		r.wantEntries(t, "a")
	})
}

func TestRebuildKeepsWhatChangesMeanwhile(t *testing.T) {
	bothFormats(t, func(t *testing.T, r *rig) {
		r.put("removed", pair("1", "2"))
		r.put("kept", pair("3", "4"))
		r.fs.SetHook(func(op faultfs.Op, _ string) error {
			if op == faultfs.Sync && r.src.Index.Find("removed") != 0 { // both entries have been copied
				r.src.Index.Remove(r.src.Index.Find("removed"))
				r.Remove("removed", 1)
				r.put("added", pair("5", "6"))
			}
			return nil
		})
		check.OK(t, r.Rebuild(r.src))
		r.wantEntries(t, "kept", "added")
	})
}
