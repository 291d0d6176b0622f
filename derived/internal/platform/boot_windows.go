package platform

import (
	"time"

	"golang.org/x/sys/windows"
)

// bootID is the time of the last start, rounded so that processes agree on it.
// Where they do not, a file is only verified once more.
func bootID() ([]byte, error) {
	return time.Now().Add(-windows.DurationSinceBoot()).Round(10 * time.Second).UTC().MarshalBinary()
}
