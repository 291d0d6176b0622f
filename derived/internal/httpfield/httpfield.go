// Package httpfield checks the header fields that a user adds to a remote's requests.
package httpfield

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
)

// ownFields say what a request's body is and how the answer is to come, which
// only the remote's client can know.
var ownFields = []string{
	"Accept-Encoding", "Connection", "Content-Encoding", "Content-Length", "Expect", "Host", "Range", "Transfer-Encoding",
}

// Check returns what is wrong with a field, if anything. The error quotes no
// value, and no name that is malformed, since either may be a secret.
func Check(name string, values ...string) error {
	name = http.CanonicalHeaderKey(name)
	switch {
	case name == "" || strings.ContainsFunc(name, isNotInToken):
		return errors.New("a header's name is empty, or holds a space or another character that is not allowed")
	case slices.Contains(ownFields, name):
		return fmt.Errorf("the header %s cannot be set", name)
	case strings.ContainsFunc(strings.Join(values, ""), isControl):
		return fmt.Errorf("the header %s holds a control character", name)
	}
	return nil
}

func isNotInToken(c rune) bool {
	return c <= ' ' || c >= 0x7f || strings.ContainsRune(`"(),/:;<=>?@[\]{}`, c)
}

func isControl(c rune) bool { return c < ' ' && c != '\t' || c == 0x7f }
