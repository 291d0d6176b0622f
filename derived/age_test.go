package derived

import (
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder/larder/derived/internal/catalog"
	"github.com/larder/larder/internal/check"
)

func TestUnusedObjectsAgeOut(t *testing.T) {
	for name, notice := range map[string]func(*testing.T, *Cache){
		"at a miss":       func(t *testing.T, c *Cache) { wantMiss(t, c, "unused", nil) },
		"at Stats":        func(t *testing.T, c *Cache) { check.Equal(t, "objects", c.Stats().Objects, 2) },
		"at another Open": func(t *testing.T, c *Cache) { check.OK(t, openAt(t, c.dir).Close()) },
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				c := newCache(t, Limits{MaxAge: time.Hour})
				for _, name := range []string{"used", "leased", "unused"} {
					put(t, c, name, name)
				}
				h := hold(t, c, "leased", nil)
				time.Sleep(time.Hour)
				wantContent(t, c, "used", nil, "used")
				wantNames(t, c, "used", "leased", "unused")

				time.Sleep(time.Second)
				notice(t, c)
				check.Equal(t, "files", len(filesUnder(t, blobsDir(c))), 2)
				wantNames(t, c, "used", "leased")
				check.OK(t, h.Close())
				wantNames(t, c, "used")
				check.Equal(t, "evictions", c.Stats().Evictions, 2)
				wantConsistent(t, c)
			})
		})
	}
}

func TestMaxAgeIsSetLoweredAndLifted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newCache(t, Limits{PerName: Unlimited})
		putMany(t, c, 2*catalog.TrimBatch+1, func(int) string { return "old" }, "")
		time.Sleep(time.Hour)
		put(t, c, "new", "")
		check.Is(t, c.SetLimits(Limits{MaxAge: -time.Minute}), ErrInvalid)
		check.OK(t, c.SetLimits(Limits{MaxAge: time.Minute}))
		check.Equal(t, "objects", c.local.catalog.LastStats().Objects, 1)
		check.OK(t, c.SetLimits(Limits{Total: 9}))
		check.Equal(t, "MaxAge", check.Must(openAt(t, c.dir).Limits()).MaxAge, time.Minute)

		check.OK(t, c.SetLimits(Limits{MaxAge: Unlimited}))
		time.Sleep(1000 * time.Hour)
		wantNames(t, c, "new")
	})
}

func TestMaxAgeOutlastsTheIndex(t *testing.T) {
	c := newCache(t, Limits{MaxAge: time.Hour})
	check.OK(t, c.Close())
	check.OK(t, os.RemoveAll(filepath.Join(c.local.root, "index")))
	check.Equal(t, "MaxAge", check.Must(openAt(t, c.dir).Limits()).MaxAge, time.Hour)
}
