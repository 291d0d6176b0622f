package gocacheprog

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder/larder/derived/internal/tier"
	"github.com/larder/larder/internal/check"
)

func TestExpectationsFollowThePhasesOfABuild(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var p phase
		p.got(false, slowGet-1, nil)
		p.put(true)
		check.Equal(t, "with a remote nearby", p.next(), tier.NoExpectation)
		p.got(false, slowGet, nil)
		p.put(true)
		check.Equal(t, "after an index", p.next(), tier.Cheap)

		time.Sleep(indexGap)
		check.Equal(t, "what may be the first action", p.next(), tier.ProbablyCheap)
		p.got(true, 0, nil)
		p.sawPair()
		check.Equal(t, "right after the first action", p.next(), tier.NoExpectation)

		for range putsToGuess - 1 {
			p.put(false)
		}
		check.Equal(t, "after a few packages", p.next(), tier.NoExpectation)
		p.put(false)
		check.Equal(t, "after many packages", p.next(), tier.LikelyNew)
		p.got(true, 0, nil)
		check.Equal(t, "after a hit", p.next(), tier.NoExpectation)
	})
}

func TestIndexesThatComeOneByOneAreMadeInstead(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for isIndex, want := range map[bool]tier.Expectation{true: tier.Cheap, false: tier.NoExpectation} {
			var p phase
			for range slowIndexesToGuess {
				check.Equal(t, "at first", p.next(), tier.NoExpectation)
				p.got(true, slowGet, func() bool { return isIndex })
			}
			check.Equal(t, "then", p.next(), want)
		}
	})
}
