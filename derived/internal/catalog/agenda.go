package catalog

import (
	"math"
	"time"

	"github.com/larder/larder/derived/internal/accesslog"
)

// The agenda says what work waits for a transaction, so that a view can tell without a search. If it
// is missing, as in an index of the first release, all of that work is due.
type agenda struct {
	applied accesslog.Position // the access log's records before this are in the index

	// No object becomes too old before ageDue, as long as the limit is maxAge. Accesses only make
	// objects younger.
	maxAge time.Duration
	ageDue int64

	graceDue int64 // no period of grace ends before this

	// After the loss of an access log, nobody knows which objects were leased in it. The files with
	// numbers below keepBelow then stay until keepUntil, even if their objects go.
	keepUntil int64
	keepBelow uint64
}

// never is the end of time, in Unix nanoseconds.
const never = math.MaxInt64

func (a *agenda) code(c *coder) {
	codeNumber(c, &a.applied.File)
	codeNumber(c, &a.applied.Next)
	codeNumber(c, &a.maxAge)
	codeNumber(c, &a.ageDue)
	codeNumber(c, &a.graceDue)
	if c.decoding && len(c.buf) > 0 || !c.decoding && a.keepUntil != 0 {
		codeNumber(c, &a.keepUntil)
		codeNumber(c, &a.keepBelow)
	}
	if a.applied.Next < 0 {
		a.applied.Next = 0
		c.fail()
	}
}

// UpkeepDue reports whether there is work for [Tx.Reap], an audit or a trim, other than what dead
// sessions have left.
func (v *View) UpkeepDue() bool {
	return v.headerMissing || v.Trimming() || v.AuditDue() || v.expiryDue() || time.Now().UnixNano() > v.agenda.graceDue
}
