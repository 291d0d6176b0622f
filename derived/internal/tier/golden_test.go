package tier

import (
	"io"
	"io/fs"
	"log/slog"
	"strconv"
	"testing"
	"testing/synctest"

	"github.com/larder/larder/derived/remote/fileremote"
	"github.com/larder/larder/internal/check"
)

// The folder has a root, its list and its pack, but not the records that the
// pack copies. It also has a history, and a tree with times.
const goldenHints = "../../../testdata/remote/v1-hints"

func TestHintsOfVersion1AreRead(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		link := &Link{Remote: check.Must(fileremote.New(goldenHints)), Topics: []string{"golden"}, Interchangeable: true}
		tier := New(Options{Remote: link, ReadOnly: true, Dir: t.TempDir(), Logger: slog.New(slog.DiscardHandler)})
		defer tier.Close(t.Context())
		fetch := func(name string) (obj Object, content []byte) {
			found, err := tier.Fetch(t.Context(), name, nil, Newest, func(o Object, r *Content) (err error) {
				obj = o
				content, err = io.ReadAll(r)
				return err
			})
			check.OK(t, err)
			check.Equal(t, "found "+name, found, true)
			return obj, content
		}
		tree, _ := fetch("tree")
		check.Equal(t, "tree", []any{tree.Mode, tree.Times}, []any{fs.ModeDir | 0o755, []byte("times")})
		synctest.Wait() // for the list
		for i := range minListEntries {
			_, content := fetch("packed" + strconv.Itoa(i))
			check.Equal(t, "content", string(content), strconv.Itoa(i))
		}
		check.Equal(t, "latest", tier.Latest(t.Context(), "app", attrs{"os": "linux"})[0], attrs{"os": "linux", "rev": "2"})
	})
}
