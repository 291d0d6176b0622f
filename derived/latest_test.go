package derived

import (
	"os"
	"testing"

	"github.com/larder/larder/internal/check"
)

func TestGetLatestFindsTheNewestWithAtLeastTheAttributes(t *testing.T) {
	c := newCache(t, Limits{PerName: Unlimited})
	save := func(name, system, lock, content string) Object {
		return put(t, c, name, content, SaveOptions{Attrs: Attrs{"os": system, "lock": lock}})
	}
	want := func(attrs Attrs, content string) {
		t.Helper()
		got, err := drain(c.GetLatest(background, "deps", attrs))
		check.OK(t, err)
		check.Equal(t, "content", got, content)
	}
	save("deps", "linux", "1", "first")
	save("deps", "linux", "2", "superseded")
	newest := save("deps", "linux", "2", "second")
	save("deps", "plan9", "1", "other system")
	save("other", "linux", "3", "other name")
	wantContent(t, c, "deps", Attrs{"os": "linux", "lock": "1"}, "first") // an access makes nothing newer

	want(nil, "other system")
	want(Attrs{"os": "linux"}, "second")
	want(Attrs{"os": "linux", "lock": "1"}, "first")
	check.OK(t, c.Remove(newest.ID))
	want(Attrs{"os": "linux"}, "first")

	h := check.Must(c.GetLatest(background, "deps", nil))
	check.OK(t, os.Remove(check.Must(h.Path())))
	check.OK(t, h.Close())
	want(nil, "first")

	for _, attrs := range []Attrs{{"os": "aix"}, {"arch": ""}, {"os": "linux", "lock": "3"}} {
		_, err := c.GetLatest(background, "deps", attrs)
		check.Is(t, err, ErrNotFound)
	}
	_, err := c.GetLatest(background, "", nil)
	check.Is(t, err, ErrInvalid)
	check.OK(t, c.Close())
	_, err = c.GetLatest(background, "deps", nil)
	check.Is(t, err, ErrClosed)
}
