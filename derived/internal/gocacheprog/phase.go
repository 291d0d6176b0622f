package gocacheprog

import (
	"sync"
	"time"

	"github.com/larder/larder/derived/internal/tier"
)

const (
	// indexGap is more than the go command usually takes from one folder to the next, and
	// less than it takes to ask the compiler for its version, which precedes the build.
	indexGap = 2 * time.Millisecond

	// slowGet is how long a get must take to be worth avoiding.
	slowGet = 5 * time.Millisecond

	// After this many slow hits of indexes, the next are quicker to make than to wait for.
	// Three can precede the arrival of what is fetched ahead.
	slowIndexesToGuess = 8

	// putsToGuess is how many outputs must be built in a row, two for each
	// package, before the next is expected to be new too.
	putsToGuess = 12
)

// A phase follows the conversation, to judge whether a get is worth a round trip
// to the remote. An action's ID says nothing of what it is for, but the go command
// first indexes all the folders and then builds.
type phase struct {
	mu          sync.Mutex
	getsAreSlow bool
	building    bool      // something other than an index has been asked for or put
	indexing    bool      // an index has been made, and the build has not been seen to begin
	gapless     bool      // and there has been no gap since
	lastAnswer  time.Time // of any request
	slowIndexes int
	builtInARow int  // puts of other outputs since the last hit
	built       bool // there has been such a put
}

// next returns what to expect of a get that has just arrived.
func (p *phase) next() tier.Expectation {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.gapless = p.gapless && time.Since(p.lastAnswer) < indexGap
	switch {
	case !p.getsAreSlow:
		return tier.NoExpectation
	case p.gapless:
		return tier.Cheap
	case p.indexing:
		return tier.ProbablyCheap
	case p.builtInARow >= putsToGuess:
		return tier.LikelyNew
	}
	return tier.NoExpectation
}

// got notes the answer to a get that took so long. isIndex is called only for a slow hit.
func (p *phase) got(hit bool, took time.Duration, isIndex func() bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	slow := took >= slowGet
	if hit {
		p.builtInARow = 0
	}
	if hit && slow && !p.building && isIndex() {
		p.slowIndexes++
		p.indexing = p.indexing || p.slowIndexes >= slowIndexesToGuess
		p.gapless = p.indexing
	}
	p.getsAreSlow = p.getsAreSlow || slow && (!hit || p.indexing)
	p.lastAnswer = time.Now()
}

// sawPair notes a get that only follows the hit of a compiled package.
func (p *phase) sawPair() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.building, p.indexing, p.gapless = true, false, false
}

// put notes the answer to a put.
func (p *phase) put(isIndex bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.lastAnswer, p.indexing, p.gapless = time.Now(), isIndex, isIndex
	if !isIndex {
		p.builtInARow++
		p.building, p.built = true, true
	}
}
