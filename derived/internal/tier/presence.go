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

	// Of the expected objects, a session checks the first maxExpectedChecks and then one in sampleEvery.
	maxExpectedChecks = 1024
	sampleEvery       = 32
	// Close goes on starting such checks for this long.
	closeChecksFor = 250 * time.Millisecond
	// A record that came in a pack is within the next runner's reach anyway, so only a few are checked.
	maxPackedChecks = 4

	maxRemembered = 1 << 16
	minSaved      = 16 // a session that has confirmed fewer objects writes no file
)

// presence decides which of the objects that a session uses are checked for on
// the remote, so that one which has expired there, or was never sent, is put back.
//
// A check costs a request. So in a large or hurried session, some of the objects
// that were there within the last hour go unchecked, unless another proves to be missing.
type presence struct {
	state stateDir

	mu        sync.Mutex
	seen      map[fingerprint]time.Time // when this session last sent, fetched or checked each
	sightings map[fingerprint]sighting  // nil until loaded
	confirmed int                       // sightings by this session

	expectedChecks, packedChecks int       // that have come up so far
	closeAt                      time.Time // after which no check of an expected object starts; zero until Close
	unchecked                    []*job    // the expected objects that were left out
	weight                       int       // of unchecked
	foundLoss                    bool      // an expected object was missing
}

// A sighting is the last time that the remote was known to have a record.
type sighting struct {
	at     time.Time
	inline bool // the record had its content

	// These hold for this session only.
	confirmed, inPack bool
}

// A fingerprint is the start of a key. A collision can only delay a check.
type fingerprint uint64

func fingerprintOf(key string) fingerprint {
	n, _ := strconv.ParseUint(key[:16], 16, 64)
	return fingerprint(n)
}

func newPresence(state stateDir) *presence {
	return &presence{state: state, seen: make(map[fingerprint]time.Time)}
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
	last, ok := p.sightings[id]
	if !ok || time.Since(last.at) >= expectFor || p.foundLoss {
		return true
	}
	j.expected, j.inline = true, last.inline
	if p.isSampleLocked(last) {
		return true
	}
	p.leaveOutLocked(j)
	return false
}

func (p *presence) isSampleLocked(last sighting) bool {
	if last.inPack {
		p.packedChecks++
		return p.packedChecks <= maxPackedChecks
	}
	p.expectedChecks++
	return p.expectedChecks <= maxExpectedChecks || rand.N(sampleEvery) == 0
}

func (p *presence) leaveOutLocked(j *job) {
	if p.weight+j.weight() <= maxBacklog/2 {
		p.weight += j.weight()
		p.unchecked = append(p.unchecked, j)
	}
}

// beginClose limits the time for the checks of expected objects.
func (p *presence) beginClose() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.closeAt = time.Now().Add(closeChecksFor)
}

// isTooLate reports whether a queued check is to be left out after all.
func (p *presence) isTooLate(j *job) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !j.expected || p.foundLoss || p.closeAt.IsZero() || time.Now().Before(p.closeAt) {
		return false
	}
	p.leaveOutLocked(new(*j))
	return true
}

func (p *presence) seeLocked(id fingerprint) {
	p.loadLocked()
	if len(p.seen) >= maxRemembered {
		clear(p.seen)
		clear(p.sightings)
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
func (p *presence) confirm(key string, inline bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	id := fingerprintOf(key)
	p.seeLocked(id)
	p.sightings[id] = sighting{at: time.Now(), inline: inline, confirmed: true}
	p.confirmed++
}

// sawInPack notes that the remote probably has key. A pack can outlast the record that it copies.
func (p *presence) sawInPack(key string, inline bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.loadLocked()
	p.sightings[fingerprintOf(key)] = sighting{at: time.Now(), inline: inline, inPack: true}
}

// forget notes that an upload of key was lost.
func (p *presence) forget(key string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.loadLocked()
	delete(p.sightings, fingerprintOf(key))
}

// noteLoss notes that an expected object was missing, and returns the checks that were left out.
func (p *presence) noteLoss() []*job {
	p.mu.Lock()
	defer p.mu.Unlock()
	jobs := p.unchecked
	p.unchecked, p.foundLoss = nil, true
	return jobs
}

// For each sighting the file has a fingerprint and a time in seconds, as two
// uint64s, and a byte that is 1 if the record had its content.
const savedSize = 17

func (p *presence) fileName() string { return "present-" + p.state.remoteID }

func (p *presence) loadLocked() {
	if p.sightings != nil {
		return
	}
	p.sightings = make(map[fingerprint]sighting)
	for b := p.state.read(p.fileName()); len(b) >= savedSize && len(p.sightings) < maxRemembered; b = b[savedSize:] {
		at := time.Unix(int64(binary.BigEndian.Uint64(b[8:])), 0)
		if age := time.Since(at); age >= 0 && age < expectFor {
			p.sightings[fingerprint(binary.BigEndian.Uint64(b))] = sighting{at: at, inline: b[16] == 1}
		}
	}
}

// save leaves what this session has learned for the next. After a loss, that is only what it has seen itself.
func (p *presence) save() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.confirmed+p.packedChecks < minSaved && !p.foundLoss {
		return
	}
	b := make([]byte, 0, savedSize*len(p.sightings))
	for id, s := range p.sightings {
		if s.confirmed || !p.foundLoss {
			b = append(appendInt64(binary.BigEndian.AppendUint64(b, uint64(id)), s.at.Unix()), 0)
			if s.inline {
				b[len(b)-1] = 1
			}
		}
	}
	p.state.write(p.fileName(), b)
}
