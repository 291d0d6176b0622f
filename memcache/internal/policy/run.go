package policy

// A run follows the blind sets, and tells when they come thick enough to be a batch or
// a scan. Its numbers are in cachefuls.
type run struct {
	kind  runKind
	blind float64 // blind sets less the signs that the queues would do better

	sets, reads, refills float64 // since the present run began, or else the last
	wasScan              bool    // the last run was long, and nothing was read during it
}

// A runKind says what a run looks like. A scan and a batch that will be read look
// alike at first.
type runKind uint8

const (
	noRun      runKind = iota
	firstRun           // it filled the cache
	laterRun           // it follows other use
	likelyScan         // likewise, and the run before was a scan
	readRun            // lookups are going on, and LRU would serve them
	settledRun         // it has lasted long enough for regrets and wins to decide
)

const (
	// What a refill counts for against a blind set.
	refillBlindGain = -0.25
	// A run starts at blindToStart and ends at zero. It needs minBlindSets sampled sets,
	// unless the first would have left the cold queue by then.
	blindToStart, maxBlind, minBlindSets = 0.01, 1.0 / 8, 3.0
	// A run is being read after readHits, or after readRegrets sampled regrets however
	// rare its reads are. It was a scan if it got to scanSets without.
	readHits, readRegrets, scanSets = 0.06, 2.0, 0.5
	// A run is settled after trialSets, if there have also been trialRefills, which
	// the queues might have saved.
	trialSets, trialRefills = 2.0, 0.25
)

// addBlind starts and ends the runs. The gain is in sampled keys, each of which stands
// for unit.
func (r *run) addBlind(gain, unit float64) {
	r.blind = min(max(r.blind+gain*unit, 0), maxBlind)
	switch {
	case r.blind == 0 && r.kind != noRun:
		r.kind, r.wasScan = noRun, r.sets > scanSets && r.reads < readHits
	case r.kind == noRun && r.blind >= max(blindToStart, min(minBlindSets*unit, minColdShare)):
		r.kind, r.sets, r.reads, r.refills = laterRun, 0, 0, 0
		if r.wasScan {
			r.kind = likelyScan
		}
	}
}

func (r *run) active() bool { return r.kind != noRun && r.kind != settledRun }

// read notes lookups that LRU would serve.
func (r *run) read(n float64) {
	r.reads += n
	if r.active() && r.reads >= readHits {
		r.kind = readRun
	}
}

// refill notes a sampled set that followed a miss. It reports whether that has ended or
// settled a long run that was being read.
func (r *run) refill(unit float64) bool {
	long := r.kind == readRun && r.sets > scanSets
	r.addBlind(refillBlindGain, unit)
	r.refills += unit
	if r.active() && r.sets >= trialSets && r.refills >= trialRefills {
		r.kind = settledRun
	}
	return long && !r.active()
}
