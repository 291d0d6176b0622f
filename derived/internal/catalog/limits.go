package catalog

import (
	"math"
	"time"
)

// Unlimited lifts any of the [Limits].
const Unlimited = math.MaxInt64

// Limits are derived.Limits, which documents them. All are positive, but MaxAge may be zero.
type Limits struct {
	Total, PerName, PerAttr, Bytes int64
	MaxAge                         time.Duration // stored in the header
}

var defaultLimits = Limits{Total: Unlimited, PerName: 3, PerAttr: 1, Bytes: 5 << 30}

func (l *Limits) code(c *coder) {
	for _, p := range [...]*int64{&l.Total, &l.PerName, &l.PerAttr, &l.Bytes} {
		codeNumber(c, p)
		if *p <= 0 {
			c.fail()
		}
	}
}

// Limits returns the limits.
func (v *View) Limits() Limits {
	l := v.limits
	l.MaxAge = v.header.maxAge
	return l
}

// SetLimits replaces the limits, and takes the first step of the eviction that they call for.
func (t *Tx) SetLimits(l Limits) {
	phase := trimTotals
	if l.PerAttr < t.limits.PerAttr {
		phase = trimAttrs
	} else if l.PerName < t.limits.PerName {
		phase = trimNames
	}
	if phase >= t.trimming {
		t.trimming, t.trimFrom = phase, ID{}
	}
	t.limits, t.header.maxAge = l, l.MaxAge
	t.limits.MaxAge = 0
	t.Eviction.Trim(ID{})
}
