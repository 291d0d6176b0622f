package gocacheprog

import (
	"sync"
	"time"

	"github.com/larder/larder/derived/internal/tier"
)

const (
	// indexMagic begins what the go command notes of a package's folder. Its key
	// covers the files' times, so every folder of a new checkout is a miss.
	indexMagic = "go index v"

	// indexGap is more than the go command takes from one folder to the next, and
	// less than it takes to ask the compiler for its version, which precedes the build.
	indexGap = 4 * time.Millisecond

	// slowMiss is how long a miss must take to be worth avoiding.
	slowMiss = 5 * time.Millisecond

	// putsToGuess is how many outputs must be built in a row, two for each
	// package, before the next is expected to be new too.
	putsToGuess = 12
)

// A hasteGauge judges from the conversation so far whether a get is worth a
// round trip to the remote. An action's ID says nothing of what it is for, but
// the go command first indexes all the folders and then builds.
type hasteGauge struct {
	mu            sync.Mutex
	missesAreSlow bool
	indexing      bool      // the last put was an index, and there has been no gap since
	lastAnswer    time.Time // of any request
	builtInARow   int       // other puts since the last hit
	built         bool      // there has been such a put
}

// next returns the haste for a get that has just arrived.
func (g *hasteGauge) next() tier.Haste {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.indexing = g.indexing && time.Since(g.lastAnswer) < indexGap
	switch {
	case !g.missesAreSlow:
		return tier.Patient
	case g.indexing:
		return tier.Cheap
	case g.builtInARow >= putsToGuess:
		return tier.LikelyNew
	}
	return tier.Patient
}

// got notes the answer to a get that took so long.
func (g *hasteGauge) got(hit bool, took time.Duration) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.lastAnswer = time.Now()
	if hit {
		g.builtInARow = 0
	} else if took >= slowMiss {
		g.missesAreSlow = true
	}
}

// put notes the answer to a put.
func (g *hasteGauge) put(isIndex bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.lastAnswer, g.indexing = time.Now(), isIndex
	if !isIndex {
		g.builtInARow++
		g.built = true
	}
}
