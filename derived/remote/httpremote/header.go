package httpremote

import (
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/larder/larder/derived/internal/httpfield"
)

// addFields takes the fields of Options.Header.
func (r *Remote) addFields(header http.Header) error {
	for name, values := range header {
		if err := httpfield.Check(name, values...); err != nil {
			return fmt.Errorf("%w (Options.Header)", err)
		}
		if strings.EqualFold(name, "Authorization") && r.private.Get(name) != "" {
			return errors.New("the header Authorization (Options.Header) cannot be combined with a token, user name or password")
		}
		for _, value := range values {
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

// isAzure reports whether the base URL is that of Azure Blob Storage, which
// refuses a PUT that names no type of blob. A shared access signature gives it
// away on any host, the emulator's included.
func (r *Remote) isAzure() bool {
	query := r.base.Query()
	return query.Has("sig") && query.Has("sv") || strings.Contains(strings.ToLower(r.base.Hostname()), ".blob.core.")
}
