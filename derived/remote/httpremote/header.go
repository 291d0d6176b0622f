package httpremote

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
)

// ownFields are the header fields that say what a request's body is and how the
// answer is to come, which only the Remote can know.
var ownFields = []string{
	"Accept-Encoding", "Connection", "Content-Encoding", "Content-Length", "Expect", "Host", "Range", "Transfer-Encoding",
}

// addFields takes the fields of Options.Header. Its errors quote no value, and
// no name that is malformed, since either may be a secret.
func (r *Remote) addFields(header http.Header) error {
	for name, values := range header {
		name = http.CanonicalHeaderKey(name)
		switch {
		case name == "" || strings.ContainsFunc(name, isNotInToken):
			return errors.New("a header's name (Options.Header) is empty, or holds a space or another character that is not allowed")
		case slices.Contains(ownFields, name):
			return fmt.Errorf("the header %s (Options.Header) cannot be set", name)
		case name == "Authorization" && r.private.Get(name) != "":
			return errors.New("the header Authorization (Options.Header) cannot be combined with a token, user name or password")
		}
		for _, value := range values {
			if strings.ContainsFunc(value, func(c rune) bool { return c < ' ' && c != '\t' || c == 0x7f }) {
				return fmt.Errorf("the header %s (Options.Header) holds a control character", name)
			}
			r.private.Add(name, value)
			// A value such as "1" is no secret, and hiding it would garble every message.
			if len(value) >= minSecret {
				r.secrets = append(r.secrets, value)
			}
		}
	}
	return nil
}

const minSecret = 6

func isNotInToken(c rune) bool {
	return c <= ' ' || c >= 0x7f || strings.ContainsRune(`"(),/:;<=>?@[\]{}`, c)
}

// isAzure reports whether the base URL is that of Azure Blob Storage, which
// refuses a PUT that names no type of blob. A shared access signature gives it
// away on any host, the emulator's included.
func (r *Remote) isAzure() bool {
	query := r.base.Query()
	return query.Has("sig") && query.Has("sv") || strings.Contains(strings.ToLower(r.base.Hostname()), ".blob.core.")
}
