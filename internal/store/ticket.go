package store

// A Ticket lets [Cache.Fill] notice that a key has been deleted. It is a copy of the word
// among the signals that the key's hash picks:
//
//	the number of deletions, mod 2^16 (2), a tag of each of the last six keys (6)
//
// A key may seem to have been deleted when it was not, as happens to one in 1,300
// after 100 deletions of other keys, and to one in eight after 2,000.
type Ticket uint64

const (
	ticketTags = 6
	tagBits    = 8 * ticketTags
)

func ticketTag(hash uint64) byte { return byte(hash >> 56) }

// afterDeletion returns t as the deletion of a key leaves it.
func (t Ticket) afterDeletion(hash uint64) Ticket {
	return (t>>tagBits+1)<<tagBits | t<<8&(1<<tagBits-1) | Ticket(ticketTag(hash))
}

// afterClear counts more deletions than there are tags, so that any key may be among them.
func (t Ticket) afterClear() Ticket { return t + (ticketTags+1)<<tagBits }

// deletedBy reports whether a key may have been deleted between t and now.
func (t Ticket) deletedBy(now Ticket, hash uint64) bool {
	deletions := uint16(now>>tagBits - t>>tagBits)
	if deletions > ticketTags {
		return true
	}
	for i := range deletions {
		if byte(now>>(8*i)) == ticketTag(hash) {
			return true
		}
	}
	// The older tags must have merely moved up, or else the count has wrapped round.
	const tags = 1<<tagBits - 1
	return (t<<(8*deletions)^now)&tags>>(8*deletions) != 0
}
