package gocacheprog

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder/larder/derived/internal/tier"
	"github.com/larder/larder/internal/check"
)

func TestHasteFollowsThePhasesOfABuild(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var g hasteGauge
		g.got(false, slowMiss-1)
		g.put(true)
		check.Equal(t, "with a remote nearby", g.next(), tier.Patient)
		g.got(false, slowMiss)
		g.put(true)
		check.Equal(t, "after an index", g.next(), tier.Cheap)

		time.Sleep(indexGap)
		check.Equal(t, "the first action", g.next(), tier.Patient)
		g.got(true, 0)
		check.Equal(t, "right after the first action", g.next(), tier.Patient)

		for range putsToGuess - 1 {
			g.put(false)
		}
		check.Equal(t, "after a few packages", g.next(), tier.Patient)
		g.put(false)
		check.Equal(t, "after many packages", g.next(), tier.LikelyNew)
		g.got(true, 0)
		check.Equal(t, "after a hit", g.next(), tier.Patient)
	})
}
