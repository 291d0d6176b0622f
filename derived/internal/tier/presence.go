package tier

import (
	"encoding/binary"
	"math/rand/v2"
	"strconv"
	"sync"
	"time"
)

const (
	// recheckAfter is how long one session goes by what it has seen itself.
	recheckAfter = time.Minute
	// expectFor is how long an object that was on the remote is expected to stay.
	expectFor = time.Hour

	// Of the expected objects, the first few are checked, and then one in sampleEvery.
	firstSamples = 4
	sampleEvery  = 32

	maxRemembered = 1 << 16
	minSaved      = 16 // a session that has seen fewer objects writes no file
)

// presence decides which of the objects that a session uses are checked for on
// the remote, so that one which has expired there, or was never sent, is put back.
//
// A check costs a request. So objects that were there within the last hour are
// only sampled, and all are checked as soon as one sample is missing.
type presence struct {
	state stateDir

	mu        sync.Mutex
	seen      map[fingerprint]time.Time // when this session last sent, fetched or checked each
	confirmed map[fingerprint]bool      // those of seen that proved to be there
	expected  map[fingerprint]time.Time // when each was last known to be there; nil until loaded
	samples   int                       // expected objects so far
	unchecked []*job                    // the expected objects that were not sampled
	weight    int                       // of unchecked
	doubted   bool                      // a sample was missing
}

// A fingerprint is the start of a key. A collision can only delay a check.
type fingerprint uint64

func fingerprintOf(key string) fingerprint {
	n, _ := strconv.ParseUint(key[:16], 16, 64)
	return fingerprint(n)
}

func newPresence(state stateDir) *presence {
	return &presence{state: state, seen: make(map[fingerprint]time.Time), confirmed: make(map[fingerprint]bool)}
}

// needsCheck reports whether j is to be queued now. It may keep j for later.
func (p *presence) needsCheck(j *job) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	id := fingerprintOf(j.key)
	if at, ok := p.seen[id]; ok && time.Since(at) < recheckAfter {
		return false
	}
	p.seeLocked(id)
	p.loadLocked()
	if at, ok := p.expected[id]; !ok || time.Since(at) >= expectFor || p.doubted {
		return true
	}
	j.expected = true
	p.samples++
	if p.samples <= firstSamples || rand.N(sampleEvery) == 0 {
		return true
	}
	if p.weight+j.weight() <= maxBacklog/2 {
		p.weight += j.weight()
		p.unchecked = append(p.unchecked, j)
	}
	return false
}

func (p *presence) seeLocked(id fingerprint) {
	if len(p.seen) >= maxRemembered {
		clear(p.seen)
		clear(p.confirmed)
		clear(p.expected)
		p.unchecked, p.weight = nil, 0
	}
	p.seen[id] = time.Now()
}

// saving notes that key is on its way to the remote.
func (p *presence) saving(key string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.seeLocked(fingerprintOf(key))
}

// confirm notes that the remote has key now.
func (p *presence) confirm(key string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	id := fingerprintOf(key)
	p.seeLocked(id)
	p.confirmed[id] = true
}

// expect notes that the remote probably has key.
func (p *presence) expect(key string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.loadLocked()
	p.expected[fingerprintOf(key)] = time.Now()
}

// forget notes that an upload of key was lost.
func (p *presence) forget(key string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.loadLocked()
	delete(p.confirmed, fingerprintOf(key))
	delete(p.expected, fingerprintOf(key))
}

// doubt notes that an expected object was missing, and returns the checks that were left out.
func (p *presence) doubt() []*job {
	p.mu.Lock()
	defer p.mu.Unlock()
	jobs := p.unchecked
	p.unchecked, p.doubted = nil, true
	return jobs
}

func (p *presence) isDoubted() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.doubted
}

// The file has a fingerprint and a time in seconds for each object, as two uint64s.
const savedSize = 16

func (p *presence) fileName() string { return "present-" + p.state.remoteID }

func (p *presence) loadLocked() {
	if p.expected != nil {
		return
	}
	p.expected = make(map[fingerprint]time.Time)
	for b := p.state.read(p.fileName()); len(b) >= savedSize && len(p.expected) < maxRemembered; b = b[savedSize:] {
		at := time.Unix(int64(binary.BigEndian.Uint64(b[8:])), 0)
		if age := time.Since(at); age >= 0 && age < expectFor {
			p.expected[fingerprint(binary.BigEndian.Uint64(b))] = at
		}
	}
}

// save leaves what this session has learned for the next.
func (p *presence) save() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.confirmed) < minSaved && p.samples < minSaved && !p.doubted {
		return
	}
	p.loadLocked()
	if p.doubted {
		clear(p.expected)
	}
	for id := range p.confirmed {
		p.expected[id] = p.seen[id]
	}
	var b []byte
	for id, at := range p.expected {
		b = appendInt64(binary.BigEndian.AppendUint64(b, uint64(id)), at.Unix())
	}
	p.state.write(p.fileName(), b)
}
