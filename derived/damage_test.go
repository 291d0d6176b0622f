package derived

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/larder/larder/derived/internal/blobs"
	"github.com/larder/larder/derived/internal/catalog"
	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/store"
	"github.com/larder/larder/internal/verify"
	"github.com/larder/larder/internal/vfs"
	"github.com/larder/larder/internal/vfs/faultfs"
	"github.com/larder/larder/internal/warn/warntest"
)

var damages = map[string]func(t *testing.T, path string){
	"altered":   func(t *testing.T, path string) { rewrite(t, path, flipMiddle) },
	"truncated": func(t *testing.T, path string) { rewrite(t, path, func(b []byte) []byte { return b[:len(b)/2] }) },
	"emptied":   func(t *testing.T, path string) { rewrite(t, path, func([]byte) []byte { return nil }) },
	"deleted":   func(t *testing.T, path string) { check.OK(t, os.Remove(path)) },
}

func TestDamagedContentHeals(t *testing.T) {
	data := noise(1, 3*verify.Tail)
	uses := map[string]func(t *testing.T, h *Handle) error{
		"Read": func(_ *testing.T, h *Handle) error { _, err := io.ReadFull(h, make([]byte, h.Size)); return err },
		"Path": func(_ *testing.T, h *Handle) error { _, err := h.Path(); return err },
		"Restore": func(t *testing.T, h *Handle) error {
			return h.Restore(background, filepath.Join(t.TempDir(), "out"), RestoreOptions{})
		},
	}
	for label, storage := range storages {
		for how, damage := range damages {
			for by, use := range uses {
				t.Run(label+"/"+how+"/"+by, func(t *testing.T) {
					var log warntest.Log
					c, opts := openOn(t, vfs.OS, t.TempDir(), Options{Logger: log.Logger()}), SaveOptions{Storage: storage}
					put(t, c, "a", "superseded", SaveOptions{})
					before := onlyBlob(t, c)
					for _, name := range []string{"a", "reads before healing", "reads after"} {
						put(t, c, name, data, opts)
					}
					h := hold(t, c, "a", nil)
					damage(t, slices.DeleteFunc(filesUnder(t, blobsDir(c)), func(p string) bool { return p == before })[0])

					check.Is(t, use(t, h), ErrCorrupt)
					wantMiss(t, c, "a", nil)
					wantMiss(t, c, "reads before healing", nil)
					put(t, c, "a", data, opts)
					_ = use(t, h) // a late report of the old damage must not undo the repair
					check.OK(t, h.Close())
					wantContent(t, c, "a", nil, data)
					wantContent(t, c, "reads after", nil, data)
					check.Equal(t, "damaged", c.Stats().Damaged, 2)
					check.Equal(t, "warnings", len(log.Lines()), 1)
					wantConsistent(t, c)
				})
			}
		}
	}
}

func TestSaveHealsUnnoticedDamage(t *testing.T) {
	for how, damage := range damages {
		t.Run(how, func(t *testing.T) {
			c := newCache(t, Limits{})
			put(t, c, "a", "content")
			damage(t, onlyBlob(t, c))
			put(t, c, "b", "content")
			wantContent(t, c, "a", nil, "content")
			wantConsistent(t, c)
		})
	}
}

// After a power loss a file can have its size and not its bytes. That must not fail a build.
func TestGetOrBuildReplacesDamagedContent(t *testing.T) {
	for how, damage := range damages {
		for label, storage := range storages {
			t.Run(label+"/"+how, func(t *testing.T) {
				c, opts, data := newCache(t, Limits{}), SaveOptions{Storage: storage}, noise(1, 100)
				put(t, c, "a", data, opts)
				damage(t, onlyBlob(t, c))
				got, err := drain(c.GetOrBuild(background, "a", opts, writing(data)))
				check.OK(t, err)
				check.Equal(t, "content", got, data)
				check.Equal(t, "builds", c.Stats().Builds, 1)
				wantConsistent(t, c)
			})
		}
	}
}

func TestForbiddenFileCountsAsDamaged(t *testing.T) {
	dir := t.TempDir()
	fsys := faultfs.New(dir)
	c := openOn(t, fsys, dir, quiet)
	put(t, c, "a", "content")
	path := onlyBlob(t, c)
	fsys.SetHook(func(op faultfs.Op, name string) error {
		if op == faultfs.Open && name == path {
			return fs.ErrPermission
		}
		return nil
	})
	_, err := drain(c.Get(background, "a", nil))
	check.Is(t, err, ErrCorrupt)
	wantMiss(t, c, "a", nil)
}

func TestSetLimitsMendsTheSpareCopy(t *testing.T) {
	c := newCache(t, Limits{Total: 7})
	rewrite(t, filepath.Join(c.local.root, "limits"), flipMiddle)
	check.OK(t, c.SetLimits(Limits{Total: 7}))
	spare, err := c.local.catalog.Spare.Read()
	check.OK(t, err)
	check.Equal(t, "Total", spare.Total, 7)
}

func TestDecoderThatStopsEarlySeesDamage(t *testing.T) {
	c := newCache(t, Limits{})
	for _, size := range []int{10, 512, 1536, 7680, 15872} { // json.Decoder's reads end at all but the first
		put(t, c, "a", `"`+strings.Repeat("x", size-2)+"\"\n")
		h := hold(t, c, "a", nil)
		rewrite(t, c.local.blobs.Path(blobOf(h.entry).File), flipMiddle)
		check.Is(t, json.NewDecoder(h).Decode(new(string)), ErrCorrupt)
	}
}

func TestPathVerifiesAChangedFileOnce(t *testing.T) {
	dir := t.TempDir()
	fsys := faultfs.New(dir)
	c := openOn(t, fsys, dir, quiet)
	put(t, c, "a", "content")
	check.OK(t, os.Chtimes(onlyBlob(t, c), longAgo, longAgo))
	reads := 0
	fsys.SetHook(func(op faultfs.Op, path string) error {
		if op == faultfs.Read && strings.HasPrefix(path, blobsDir(c)) {
			reads++
		}
		return nil
	})
	var h *Handle
	for range 3 {
		h = hold(t, openOn(t, fsys, dir, quiet), "a", nil)
		_, err := h.Path()
		check.OK(t, err)
	}
	check.Equal(t, "reads", reads, 1)
	rewrite(t, onlyBlob(t, c), flipMiddle)
	_, err := h.Path()
	check.Is(t, err, ErrCorrupt)
}

func TestVerifyDropsDamageAndDeletesOrphans(t *testing.T) {
	c := newCache(t, Limits{})
	big := noise(1, 4*chunkSize)
	put(t, c, "bad", "damaged")
	put(t, c, "bad too", "damaged")
	bad := onlyBlob(t, c)
	rewrite(t, bad, flipMiddle)
	put(t, c, "good", big, SaveOptions{Storage: Compressed})
	accessed := put(t, c, "good too", big, SaveOptions{Storage: Compressed})
	writeFile(t, filepath.Join(filepath.Dir(bad), "77"), "orphan", 0o444)
	writeFile(t, filepath.Join(filepath.Dir(bad), "core"), "orphan", 0o444)
	writeFile(t, filepath.Join(blobsDir(c), "0123456789abcdef", "0", "0"), "orphan", 0o444)
	neighbour := writeFile(t, filepath.Join(c.dir, "tmp", "notes"), "not the cache's", 0o644)

	size := c.Stats().Bytes
	var progress []int64
	report, err := c.Verify(background, VerifyOptions{Progress: func(r VerifyReport) {
		c.Stats() // it may use the cache
		progress = append(progress, r.Bytes)
	}})
	check.OK(t, err)
	check.Equal(t, "report", report, VerifyReport{Objects: 4, TotalObjects: 4, Bytes: size, TotalBytes: size, Damaged: 2, Orphans: 3})
	if !slices.IsSorted(progress) || len(slices.Compact(progress)) < 6 {
		t.Errorf("progress was %v", progress)
	}
	check.Equal(t, "not accessed", find(t, c, Query{Name: "good too"}), []Object{accessed})
	check.Equal(t, "neighbour", readFile(t, neighbour), "not the cache's")
	wantNames(t, c, "good", "good too")
	wantConsistent(t, c)
}

func TestVerifyChecksTheDigest(t *testing.T) {
	c := newCache(t, Limits{})
	saved := put(t, c, "a", "content")
	rewrite(t, onlyBlob(t, c), flipMiddle)
	var checksum blobs.Checksum // is made to fit the damage
	check.Must(checksum.Write([]byte(readFile(t, onlyBlob(t, c)))))
	update(t, c, func(tx *catalog.Tx) {
		e := tx.Object(catalog.ID(saved.ID))
		e.Blob = tx.NewBlob(e.Digest, e.Storage, e.Size, uint64(checksum))
		check.OK(t, tx.Add(e))
		tx.Remove(tx.Object(catalog.ID(saved.ID)))
	})
	report, err := c.Verify(background, VerifyOptions{})
	check.OK(t, err)
	check.Equal(t, "damaged", report.Damaged, 1)
}

// Every object has a superseded version in an older layer of the index, waiting to resurface.
func TestDamagedIndexNeverLies(t *testing.T) {
	const objects = 12
	limits := Limits{Total: 99, PerName: 2, PerAttr: 7, Bytes: 1 << 20}
	original := t.TempDir()
	c := openAt(t, original)
	check.OK(t, c.SetLimits(limits))
	for _, age := range []string{"old", "new"} {
		withIndex(t, c, (*store.Store).Flush)
		for i := range objects {
			put(t, c, fmt.Sprint(i), fmt.Sprint(age, i))
		}
	}
	check.OK(t, c.Close())

	rng := rand.New(rand.NewPCG(1, 2))
	resets := 0
	for _, path := range filesUnder(t, filepath.Join(c.local.root, "index")) {
		used := len(strings.TrimRight(readFile(t, path), "\x00"))
		for trial := 0; trial < effort(12, 4) && used > 0; trial++ {
			dir := t.TempDir()
			check.OK(t, os.CopyFS(dir, os.DirFS(original)))
			victim := filepath.Join(dir, strings.TrimPrefix(path, original))
			switch at := rng.IntN(used); trial {
			case 0:
				check.OK(t, os.Remove(victim))
			case 1, 2:
				check.OK(t, os.Truncate(victim, int64(at)))
			default:
				rewrite(t, victim, func(b []byte) []byte { b[at] ^= 1 << rng.IntN(8); return b })
			}

			c := openOn(t, faultfs.New(dir), dir, quiet)
			for i := range objects {
				if got, err := drain(c.Get(background, fmt.Sprint(i), nil)); !errors.Is(err, ErrNotFound) {
					check.OK(t, err)
					check.Equal(t, "content after damage to "+filepath.Base(path), got, fmt.Sprint("new", i))
				}
			}
			report, err := c.Verify(background, VerifyOptions{})
			check.OK(t, err)
			if report.IndexReset || report.IndexRepaired {
				resets++
			}
			got, err := c.Limits()
			check.OK(t, err)
			check.Equal(t, "limits", got, limits)
			put(t, c, "0", "healed")
			wantContent(t, c, "0", nil, "healed")
			wantConsistent(t, c)
		}
	}
	if resets < effort(20, 6) {
		t.Errorf("only %d trials damaged the index", resets)
	}
}

func TestLostIndexSparesOpenHandles(t *testing.T) {
	var log warntest.Log
	c := openOn(t, vfs.OS, t.TempDir(), Options{Logger: log.Logger()})
	reader := openAt(t, c.dir)
	first := put(t, c, "a", "held")
	h := hold(t, reader, "a", nil)
	withIndex(t, c, func(index *store.Store) error {
		return index.Update(func(tx *store.Tx) error {
			tx.Delete(append([]byte("O"), first.ID[:]...)) // its record
			return nil
		})
	})

	wantMiss(t, c, "a", nil)
	check.Equal(t, "warnings", len(log.Lines()), 1)
	if put(t, c, "a", "other").ID == first.ID {
		t.Error("an ID was used again")
	}
	data, err := drain(h, nil)
	check.OK(t, err)
	check.Equal(t, "content", data, "held")
	check.OK(t, reader.Close())
	c.local.tidyOrWarn()
	wantConsistent(t, c)
}

func TestDirectoryDeletedUnderAnOpenCache(t *testing.T) {
	needUnix(t)
	c := newCache(t, Limits{})
	put(t, c, "a", "gone")
	check.OK(t, os.RemoveAll(c.dir))
	wantMiss(t, c, "a", nil)
	put(t, c, "a", "held")
	hold(t, c, "a", nil)

	other := openAt(t, c.dir)
	check.OK(t, other.SetLimits(Limits{Total: 1}))
	put(t, other, "b", "")
	wantNames(t, other, "a", "b")
}
