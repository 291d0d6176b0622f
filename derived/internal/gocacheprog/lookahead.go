package gocacheprog

import (
	"context"
	"crypto/sha256"
	"sync"
	"time"
)

// guessDelay is longer than a local get takes, and shorter than a round trip that
// is worth hiding.
const guessDelay = 2 * time.Millisecond

// A lookahead hides a third of the round trips of a build that no list foretells.
// After each archive that it finds, the go command asks for what the compiler
// printed, under a key that follows from the archive's. So while such pairs keep
// coming, the partner is fetched beside any get that turns out slow.
//
// A wrong guess costs a look-up, and never changes an answer.
type lookahead struct {
	fetch    getFunc
	onPair   func() // is called when a partner is asked for
	guessing sync.WaitGroup

	mu     sync.Mutex
	paired bool                     // a partner has been asked for since the last miss
	due    map[string]chan response // by the partner's action ID; nil if not being fetched
}

type getFunc func(ctx context.Context, req request, isGuess bool) response

func newLookahead(fetch getFunc, onPair func()) *lookahead {
	return &lookahead{fetch: fetch, onPair: onPair, due: make(map[string]chan response)}
}

// partnerOf is cache.Subkey(action, "stdout") in the go command.
func partnerOf(action []byte) []byte {
	sum := sha256.Sum256([]byte("subkey:" + string(action) + "stdout"))
	return sum[:]
}

// answer sends the response to a get.
func (l *lookahead) answer(ctx context.Context, req request, send func(response) error) error {
	l.mu.Lock()
	guess, isPartner := l.due[string(req.ActionID)]
	delete(l.due, string(req.ActionID))
	l.paired = l.paired || isPartner
	worthGuessing := l.paired && !isPartner
	var partner []byte
	if !isPartner {
		partner = partnerOf(req.ActionID)
		l.due[string(partner)] = nil
	}
	l.mu.Unlock()

	if isPartner {
		l.onPair()
	}
	if guess != nil {
		res := <-guess
		res.ID = req.ID
		return send(res)
	}
	if worthGuessing {
		defer l.guessSoon(ctx, partner)()
	}
	res := l.fetch(ctx, req, false)
	if res.Miss {
		l.missed(partner)
	}
	return send(res)
}

// missed ends the guessing until the next pair.
func (l *lookahead) missed(partner []byte) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.paired = false
	delete(l.due, string(partner))
}

// guess fetches action if it is due and nobody else is fetching it.
func (l *lookahead) guess(ctx context.Context, action []byte) {
	guess := make(chan response, 1)
	l.mu.Lock()
	started, isDue := l.due[string(action)]
	isDue = isDue && started == nil
	if isDue {
		l.due[string(action)] = guess
	}
	l.mu.Unlock()
	if isDue {
		res := l.fetch(ctx, request{ActionID: action}, true)
		guess <- res
		if res.Miss {
			l.missed(action)
		}
	}
}

// guessSoon guesses unless cancel comes first.
func (l *lookahead) guessSoon(ctx context.Context, action []byte) (cancel func()) {
	l.guessing.Add(1)
	timer := time.AfterFunc(guessDelay, func() {
		defer l.guessing.Done()
		l.guess(ctx, action)
	})
	return func() {
		if timer.Stop() {
			l.guessing.Done()
		}
	}
}

// forget drops a guess that a put has made stale. l may be nil.
func (l *lookahead) forget(action []byte) {
	if l == nil {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.due, string(action))
}

// wait waits for the guesses that are under way. l may be nil.
func (l *lookahead) wait() {
	if l != nil {
		l.guessing.Wait()
	}
}
