package entry

// The bits of Header.state.
const (
	// blocked bars new references. It is final once the entry has left the
	// table, and is lifted if an eviction finds the entry retained.
	blocked = 1 << iota
	// parked asks whoever releases the last reference to queue the entry again.
	parked
	// slotted means that a reference may be held in a slot, outside the entry.
	// Without it, the count includes every reference.
	slotted
	// writing is held while the value is overwritten.
	writing
	// frozen bars overwriting, and computing, for good.
	frozen
	// computing is held by a Compute that took no lock. It retains the entry.
	computing
	// leaked means that the count came close to wrapping, so the entry is
	// taken to be retained forever.
	leaked
	// oneRef is the unit of the count, which takes the remaining bits.
	oneRef

	tooManyRefs = 1 << 31
)

// An entry is held while it has a counted reference and is not blocked. Each step
// that can change that reports whether it did, so that held entries can be counted.

// Retain counts one more reference. A caller that does not hold the lock must then
// check [Header.Blocked], and release if it is true.
func (e *Header) Retain() (nowHeld bool) {
	state := e.state.Add(oneRef)
	if state >= tooManyRefs {
		e.state.Or(leaked)
	}
	return !held(state-oneRef) && held(state)
}

// Release counts one reference less. Its first result is [Header.Awaited].
func (e *Header) Release() (awaited, noLongerHeld bool) {
	state := e.state.Add(^uint32(oneRef - 1))
	return state&(blocked|parked) != 0, held(state+oneRef) && !held(state)
}

func held(state uint32) bool { return state >= leaked && state&blocked == 0 }

// Awaited reports whether the writer has work to do once e is released.
func (e *Header) Awaited() bool { return e.state.Load()&(blocked|parked) != 0 }

// References reports whether e has counted references, and whether it may have
// others in slots.
func (e *Header) References() (counted, maybeInSlot bool) {
	state := e.state.Load()
	return state >= leaked, state&slotted != 0
}

// MarkSlotted must be called before e is put in a slot.
func (e *Header) MarkSlotted() {
	if e.state.Load()&slotted == 0 {
		e.state.Or(slotted)
	}
}

// Block bars new references and overwrites. Look for references only afterwards.
func (e *Header) Block() (noLongerHeld bool) {
	return !e.Blocked() && held(e.state.Or(blocked))
}

// BlockIfUnused blocks e and reports true if nobody can be retaining or writing it.
func (e *Header) BlockIfUnused() bool { return e.state.CompareAndSwap(0, blocked) }

// Blocked reports whether e has been blocked.
func (e *Header) Blocked() bool { return e.state.Load()&blocked != 0 }

// Park asks for e's release to be reported, and undoes a Block. It does both in
// one step, so that a release finds e awaited throughout.
func (e *Header) Park() (nowHeld bool) {
	for {
		state := e.state.Load()
		if e.state.CompareAndSwap(state, state&^blocked|parked) {
			return !held(state) && held(state&^blocked)
		}
	}
}

// Unpark undoes a Park.
func (e *Header) Unpark() {
	if e.state.Load()&parked != 0 {
		e.state.And(^uint32(parked))
	}
}

// BeginCompute takes the right to compute e's next value without the lock, or
// reports false. The holder of the lock finds out by freezing e and then asking
// [Header.Computing].
func (e *Header) BeginCompute() bool {
	// Another's function is likely to be brief, and the alternative is to sleep.
	for range 200 {
		state := e.state.Load()
		if state&(blocked|frozen) != 0 {
			return false
		}
		if state&(writing|computing) == 0 && e.state.CompareAndSwap(state, state|computing) {
			return true
		}
	}
	return false
}

// Computing reports whether e is between BeginCompute and EndCompute.
func (e *Header) Computing() bool { return e.state.Load()&computing != 0 }

// EndCompute ends a BeginCompute, under the lock or between BeginWrite and EndWrite.
func (e *Header) EndCompute() { e.state.Add(^uint32(computing - 1)) }

// TryEndCompute is EndCompute for anywhere else. It reports false if e has been
// frozen, since somebody may then be waiting.
func (e *Header) TryEndCompute() bool {
	for {
		state := e.state.Load()
		if state&frozen != 0 {
			return false
		}
		if e.state.CompareAndSwap(state, state&^computing) {
			return true
		}
	}
}
