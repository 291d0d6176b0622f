package tier

import (
	"context"
	"sync"
)

// An Expectation is what a caller believes of the object that it asks for. It can
// let a fetch report a miss without waiting for the remote, if no list names the object.
type Expectation int

const (
	// NoExpectation always waits for the remote's answer.
	NoExpectation Expectation = iota
	// Speculative waits too. It is for an object that nobody has asked for yet,
	// so its absence is not worth a place in the session's list.
	Speculative
	// LikelyNew is for an object that the remote probably lacks. The remote is asked in
	// the background, and later fetches wait if the guess was wrong.
	LikelyNew
	// ProbablyCheap is like LikelyNew if all the lists of the session's topic are at hand, and otherwise waits.
	ProbablyCheap
	// Cheap is for an object that is quicker to make than to ask for. The remote is not asked.
	Cheap
)

type expectationKey struct{}

// WithExpectation returns a context whose fetches have that expectation.
func WithExpectation(ctx context.Context, e Expectation) context.Context {
	return context.WithValue(ctx, expectationKey{}, e)
}

func expectationOf(ctx context.Context) Expectation {
	e, _ := ctx.Value(expectationKey{}).(Expectation)
	return e
}

const (
	// After the remote has had an object that no list named, this many others
	// must be absent before a fetch guesses again.
	missesToGuess = 32

	maxOpenGuesses = 16
)

// A guesser decides which objects may pass for absent, and tests its guesses in
// the background. Lists can be incomplete: the first release wrote none, a writer
// may be killed before it writes its own, and the store may drop one.
type guesser struct {
	ctx    context.Context
	client *client
	loader *loader
	locks  *keyLocks // for the keys that are being uploaded

	mu           sync.Mutex
	open         int // guesses that are being tested
	missesNeeded int // how many more unlisted objects must prove absent
}

// guessAbsent reports whether a fetch may miss without asking the remote.
func (g *guesser) guessAbsent(key string, in listing, expected Expectation) bool {
	switch {
	case expected == Cheap:
		return in != named
	case in != unlisted:
		return false
	case expected == LikelyNew, expected == ProbablyCheap && g.loader.hasAll():
		return g.startTest(key)
	}
	return false
}

func (g *guesser) startTest(key string) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.missesNeeded > 0 || g.open >= maxOpenGuesses {
		return false
	}
	// The caller is about to make the object, and the test must not find that.
	unlock, free := g.locks.tryLock(key)
	if !free {
		return false
	}
	g.open++
	g.client.background.start(func() {
		found, err := g.client.has(g.ctx, key)
		unlock()
		if err == nil {
			g.learn(found)
		}
		g.mu.Lock()
		defer g.mu.Unlock()
		g.open--
	})
	return true
}

// learn notes whether the remote had an object that no loaded list names.
func (g *guesser) learn(found bool) {
	if found {
		g.loader.loadOlder()
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	if found {
		g.missesNeeded = missesToGuess
	} else if g.missesNeeded > 0 {
		g.missesNeeded--
	}
}
