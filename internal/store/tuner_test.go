package store

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"testing"
	"testing/synctest"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/table"
	"github.com/larder/larder/internal/vfs/faultfs"
)

func TestTuningChangesNoAnswer(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		const n = 50_000
		key := func(i int) []byte { return binary.BigEndian.AppendUint64(nil, rand.NewPCG(uint64(i), 1).Uint64()) }
		schema := table.Schema{KeyWidth: 8, ValueWidth: 88}
		c := NewCache(filepath.Join(t.TempDir(), "base"), schema, CacheOptions{
			Options: Options{FS: faultfs.Unsynced, Fault: func(err error) { t.Error(err) }},
		})
		defer func() { check.OK(t, c.Close()) }()
		check.OK(t, c.Refresh())
		model := make([][]byte, n)
		for _, step := range []int{1, 4, 23} { // each makes smaller layers over the last
			for i := 0; i < n; i += step {
				model[i] = nil
				if (i+step)%7 == 0 {
					c.Delete(key(i), nil)
				} else {
					model[i] = bytes.Repeat([]byte{byte(step)}, schema.ValueWidth)
					c.Set(key(i), model[i], nil)
				}
				c.Maintain()
			}
			if step == 1 {
				check.OK(t, c.Flush())
			}
		}
		filtered := false
		for read := 0; len(c.reader.views.current.Load().layers) > 1; read++ {
			if read > 4*n {
				t.Fatal("the layers are never merged")
			}
			if value, ok := c.Get(key(read%n), nil); ok != (model[read%n] != nil) || !bytes.Equal(value, model[read%n]) {
				t.Fatalf("read %d: got %x, %v", read, value, ok)
			}
			if read%1000 == 0 {
				synctest.Wait()
				filtered = filtered || slices.ContainsFunc(c.reader.views.current.Load().layers, func(l *layer) bool {
					return l.shortcuts.Load() != nil && l.shortcuts.Load().filter != nil
				})
			}
		}
		check.Equal(t, "some layer had a filter", filtered, true)
	})
}

func TestTicketNoticesEveryDeletion(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	for _, others := range []int{0, 1, ticketTags - 1, ticketTags, 1<<16 - 1} {
		then, hash := Ticket(rng.Uint64()), rng.Uint64()
		now := then.afterDeletion(hash)
		for range others {
			now = now.afterDeletion(rng.Uint64())
		}
		check.Equal(t, fmt.Sprint("deleted before ", others, " others"), then.deletedBy(now, hash), true)
		check.Equal(t, "cleared", then.deletedBy(then.afterClear(), hash), true)
		check.Equal(t, "another key", then.deletedBy(then.afterDeletion(^hash), hash), false)
	}
}
