package store

import "bytes"

// A write is one call of Set, Fill or Delete.
type write struct {
	query
	value     []byte
	tombstone bool
	only      *condition // nil if there is none
}

func newWrite(key, value []byte, tombstone bool, only *condition) write {
	return write{newQuery(key), value, tombstone, only}
}

func (w *write) changesNothing(stored []byte, found bool) bool {
	if w.tombstone {
		return !found
	}
	return found && bytes.Equal(stored, w.value)
}

// A condition can call a write off.
type condition struct {
	// held is set for a write from the overlay, which must still hold there. The other
	// fields then play no part.
	held heldWrite

	value    []byte // which the key may have; nil for none
	orAbsent bool   // whether it may also be absent
	ticket   Ticket // since which the key must not have been deleted

	met bool // the outcome of the last check
}

// allowed reports whether w goes ahead. The key has the value current if had is set,
// and holding is its write in the overlay, if any.
func (w *write) allowed(current []byte, had bool, holding heldWrite, signals *signals) bool {
	switch only := w.only; {
	case only == nil:
		return true
	case only.held != nil:
		only.met = bytes.Equal(holding, only.held)
	default:
		only.met = !only.ticket.deletedBy(signals.ticket(w.hash), w.hash) &&
			(!had && only.orAbsent || had && only.value != nil && bytes.Equal(current, only.value))
	}
	return w.only.met
}
