package policy

import (
	"unsafe"

	"github.com/larder/larder/internal/prefetch"
	"github.com/larder/larder/memcache/internal/entry"
)

// PrefetchQueues starts to load the start of p, which each admission writes. It needs no lock.
func (p *Policy) PrefetchQueues() { prefetch.ForWriting(p, unsafe.Offsetof(p.coldShare)) }

// An Outlook says what memory the next admission and eviction are likely to touch. It is
// only for prefetching, so a stale or torn one does no harm.
type Outlook struct {
	Hash       uint32 // the victim's
	head, tail **entry.Header
	entries    [3]*entry.Header // the victim, the one after, and the one that ceases to be young
}

// Outlook looks at the cold queue, which gives most victims.
func (p *Policy) Outlook() Outlook {
	q := &p.cold
	if q.len < 2 {
		return Outlook{}
	}
	o := Outlook{head: q.at(q.head), tail: q.at(q.tail - 1)}
	o.entries[0], o.entries[1] = *o.head, *q.at(q.head + 1)
	if p.young-q.head < q.tail-q.head {
		o.entries[2] = *q.at(p.young)
	}
	if victim := o.entries[0]; victim != nil {
		o.Hash = victim.Hash
	}
	return o
}

// PrefetchAdmission starts to load the ghosts for this hash. It needs no lock.
func (p *Policy) PrefetchAdmission(hash uint32) { p.history.prefetch(hash) }

// PrefetchEviction starts to load what o names, and reports whether that is anything.
// It needs no lock.
func (p *Policy) PrefetchEviction(o Outlook) bool {
	if o.head == nil || o.tail == nil {
		return false
	}
	prefetch.ForWriting(o.head, 1)
	prefetch.ForWriting(o.tail, 1)
	for _, e := range o.entries {
		if e != nil {
			prefetch.ForWriting(e, unsafe.Sizeof(*e))
		}
	}
	p.history.prefetch(o.Hash)
	return true
}
