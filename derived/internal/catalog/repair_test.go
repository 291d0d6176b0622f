package catalog

import (
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/store"
)

// The index loses any keys at all. Exactly the objects that keep their record and blob must stay.
func TestRepairKeepsEveryObjectThatIsWhole(t *testing.T) {
	for seed := range uint64(60) {
		rng := rand.New(rand.NewPCG(seed, 0))
		f := openFixture(t, t.TempDir())
		latest := make(map[string]ID)
		var entries []*Entry
		for range 30 {
			e, _ := f.add(fmt.Sprint(rng.IntN(12)), fmt.Sprint(rng.IntN(20)))
			latest[e.Name], entries = e.ID, append(entries, e)
			if rng.IntN(3) == 0 {
				f.update(func(tx *Tx) { tx.RecordUse(entries[rng.IntN(len(entries))].ID) })
			}
		}

		var whole []ID
		odds := 2 + rng.IntN(20)
		check.OK(t, f.index.Update(func(kv *store.Tx) error {
			for k := range kv.Scan([]byte{0}, nil) {
				if rng.IntN(odds) == 0 {
					kv.Delete(k)
				}
			}
			v := &View{kv: kv}
			for _, e := range entries {
				if v.has(e.key()) && v.has(e.blobKey()) {
					whole = append(whole, e.ID)
				}
			}
			// The store would have a new epoch.
			kv.Delete(key(tableHeader))
			kv.Set(key(tableSpare), v.coder.encode(&header{storeEpoch: kv.Epoch() + 1, epoch: entries[0].Blob.File.Epoch}))
			return nil
		}))

		wantLatest := func(v *View) error {
			for name, id := range latest {
				if e := v.Current(SlotOf(name, nil)); e != nil {
					check.Equal(t, "current object", e.ID, id)
				}
			}
			return nil
		}
		check.Must(f.ViewAsIs(wantLatest))
		todo := f.update(func(*Tx) {})
		check.Equal(t, "damaged, emptied", []bool{todo.Damaged, todo.Emptied}, []bool{true, false})
		check.Must(f.View(wantLatest))
		var kept []ID
		f.update(func(tx *Tx) {
			page, _ := tx.Page(Cursor{})
			for _, r := range page {
				kept = append(kept, r.ID)
			}
			check.Equal(t, "forgotten files in use", tx.Files.ForgottenInUse(), false)
		})
		check.Equal(t, "objects", kept, whole)
		f.wantConsistent()

		added, _ := f.add("after", "the repair")
		for _, e := range entries {
			if e.Blob.File == added.Blob.File {
				t.Fatalf("file %v was given out again", e.Blob.File)
			}
		}
		f.wantConsistent()
	}
}
