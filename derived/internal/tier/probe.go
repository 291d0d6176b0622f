package tier

import "sync"

const (
	// After the remote has had an object that no list named, this many others
	// must be absent before a fetch guesses again.
	missesToGuess = 32

	maxProbes      = 16
	maxCheapProbes = 4
)

// probes test, in the background, the guesses of fetches that were in haste.
// Lists can be incomplete: the first release wrote none, a writer may be killed
// before it writes its own, and the store may drop one.
type probes struct {
	mu       sync.Mutex
	inFlight int
	distrust int // how many more unlisted objects must prove absent
}

// guessAbsent reports whether an object that no list names may pass for absent.
func (f *fetcher) guessAbsent(key string, haste Haste) bool {
	p := &f.probes
	p.mu.Lock()
	defer p.mu.Unlock()
	switch {
	case haste == Patient || p.distrust > 0:
		return false
	case haste == Cheap && p.inFlight >= maxCheapProbes:
		return true
	case p.inFlight >= maxProbes:
		return false
	}
	p.inFlight++
	// The caller is about to make the object, and the probe must not find that.
	unlock := func() {}
	if f.uploader != nil {
		var free bool
		unlock, free = f.uploader.sender.locks.tryLock(key)
		if !free {
			p.inFlight--
			return false
		}
	}
	f.client.background.start(func() {
		found, err := f.client.has(f.ctx, key)
		unlock()
		if err == nil {
			f.learn(found)
		}
		p.mu.Lock()
		defer p.mu.Unlock()
		p.inFlight--
	})
	return true
}

// learn notes whether the remote had an object that no loaded list names.
func (f *fetcher) learn(found bool) {
	if found {
		f.ahead.loadOlderLists()
	}
	p := &f.probes
	p.mu.Lock()
	defer p.mu.Unlock()
	if found {
		p.distrust = missesToGuess
	} else if p.distrust > 0 {
		p.distrust--
	}
}
