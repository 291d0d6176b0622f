package derived_test

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/larder/larder/derived"
	"github.com/larder/larder/internal/check"
)

// TestRemoteOfTheFirstReleaseIsFetched fetches everything that the first release uploaded.
func TestRemoteOfTheFirstReleaseIsFetched(t *testing.T) {
	m := newRemoteMachine(t, derived.Options{Remote: remoteFolder("../testdata/remote/v1"), RemoteReadOnly: true})
	m.expect("empty", []byte{})
	m.expect("apart", bytes.Repeat([]byte("larder\n"), 200_000))

	h, err := m.Get(t.Context(), "tool", derived.Attrs{"os": "linux", "arch": "arm64"})
	check.OK(m.t, err)
	check.OK(m.t, h.Close())
	if h.Size != 10 || h.Mode != 0o755 || !h.ModTime.Equal(time.Unix(1_700_000_000, 123_456_789)) {
		t.Errorf("tool: %+v", h.Object)
	}

	h, err = m.Get(t.Context(), "tree", nil)
	check.OK(m.t, err)
	out := filepath.Join(t.TempDir(), "tree")
	check.OK(m.t, errors.Join(h.Restore(t.Context(), out, derived.RestoreOptions{}), h.Close()))
	if got, err := os.ReadFile(filepath.Join(out, "bin", "tool")); err != nil || string(got) != "#!/bin/sh\n" {
		t.Errorf("tree holds %q, %v", got, err)
	}
}
