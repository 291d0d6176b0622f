package codec

import (
	"reflect"
	"regexp"

	"github.com/larder/larder/internal/errs"
)

// A regexpSource stands for a Regexp that prefers the longest match. Its own
// MarshalText forgets that, and whether its syntax was POSIX.
type regexpSource struct {
	Pattern string
	POSIX   bool
}

// prefersFirstMatch reports whether the Regexp v is as regexp.Compile made it.
// No method tells, but Longest changes nothing in one that has had it called.
func prefersFirstMatch(v reflect.Value) bool {
	re := pointerTo[regexp.Regexp](v)
	longest := *re
	longest.Longest()
	return !reflect.DeepEqual(re, &longest)
}

func regexpToSource(re *regexp.Regexp) regexpSource {
	posix, err := regexp.CompilePOSIX(re.String())
	return regexpSource{re.String(), err == nil && reflect.DeepEqual(re, posix)}
}

func regexpFromSource(re *regexp.Regexp, s *regexpSource) error {
	compile := regexp.Compile
	if s.POSIX {
		compile = regexp.CompilePOSIX
	}
	compiled, err := compile(s.Pattern)
	if err != nil {
		return errs.Because(ErrCorrupt, "%w", err)
	}
	*re = *compiled
	re.Longest()
	return nil
}
