package entry

// The bits of Entry.state.
const (
	// closing bars new references. It is final once the entry has left the
	// table, and is lifted if an eviction finds the entry retained.
	closing = 1 << iota
	// parked asks whoever releases the last reference to queue the entry again.
	parked
	// slotted means that a reference may be held in a slot, outside the entry.
	// Without it, the count includes every reference.
	slotted
	// writing is held while the value is overwritten.
	writing
	// frozen bars overwriting for good.
	frozen
	// leaked means that the count came close to wrapping, so the entry is
	// taken to be retained forever.
	leaked
	// oneRef is the unit of the count, which takes the remaining bits.
	oneRef

	tooManyRefs = 1 << 31
)

// Retain counts one more reference and returns e. A caller that does not hold
// the lock must then check [Entry.Closing], and release if it is true.
func (e *Entry[K, V]) Retain() *Entry[K, V] {
	if e.state.Add(oneRef) >= tooManyRefs {
		e.state.Or(leaked)
	}
	return e
}

// Release counts one reference less, and returns [Entry.Awaited].
func (e *Entry[K, V]) Release() (awaited bool) {
	return e.state.Add(^uint32(oneRef-1))&(closing|parked) != 0
}

// Awaited reports whether the writer has work to do once e is released.
func (e *Entry[K, V]) Awaited() bool { return e.state.Load()&(closing|parked) != 0 }

// References reports whether e has counted references, and whether it may have
// others in slots.
func (e *Entry[K, V]) References() (counted, maybeInSlot bool) {
	state := e.state.Load()
	return state >= leaked, state&slotted != 0
}

// MarkSlotted must be called before e is put in a slot.
func (e *Entry[K, V]) MarkSlotted() {
	if e.state.Load()&slotted == 0 {
		e.state.Or(slotted)
	}
}

// Close bars new references and overwrites. Look for references only afterwards.
func (e *Entry[K, V]) Close() {
	if !e.Closing() {
		e.state.Or(closing)
	}
}

// Closing reports whether e has been closed.
func (e *Entry[K, V]) Closing() bool { return e.state.Load()&closing != 0 }

// Park asks for e's release to be reported, and undoes a Close. It does both in
// one step, so that a release finds e awaited throughout.
func (e *Entry[K, V]) Park() {
	for {
		state := e.state.Load()
		if e.state.CompareAndSwap(state, state&^closing|parked) {
			return
		}
	}
}

// Unpark undoes a Park.
func (e *Entry[K, V]) Unpark() {
	if e.state.Load()&parked != 0 {
		e.state.And(^uint32(parked))
	}
}
