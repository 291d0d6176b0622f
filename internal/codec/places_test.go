package codec_test

import (
	"context"
	"errors"
	"fmt"
	"testing"

	"github.com/larder/larder/derived"
	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/lrudisk"
	sortedmap "github.com/larder/larder/map"
	"github.com/larder/larder/metacache"
)

// places opens each of the four that store Go values.
type places struct {
	*testing.T
	dir     string
	disk    *lrudisk.Cache
	objects *derived.Cache
	names   int
}

func openPlaces(t *testing.T) *places {
	p := &places{T: t, dir: t.TempDir()}
	p.disk = check.Must(lrudisk.Open(t.TempDir(), lrudisk.Options{MaxBytes: 1 << 30}))
	p.objects = check.Must(derived.Open(t.TempDir(), derived.Options{}))
	t.Cleanup(func() { check.OK(t, errors.Join(p.disk.Close(), p.objects.Close())) })
	return p
}

func (p *places) newName() string {
	p.names++
	return fmt.Sprint("case", p.names)
}

func openMetacache[K, V any](p *places) (*metacache.Cache[K, V], error) {
	return metacache.Open[K, V](p.newName(), metacache.Fixed("1"), metacache.Options{Dir: p.dir})
}

// readBack stores value everywhere, and returns what each place makes of it.
func readBack[V any](p *places, value V) map[string]V {
	p.Helper()
	ctx, name := p.Context(), p.newName()
	load := func(context.Context) (V, error) { return value, nil }
	got := map[string]V{}

	var m, loaded sortedmap.Map[int, V]
	m.Set(1, value)
	check.OK(p, loaded.UnmarshalBinary(check.Must(m.MarshalBinary())))
	got["Map"], _ = loaded.Get(1)

	meta := check.Must(openMetacache[int, V](p))
	got["metacache.GetOrLoad"] = check.Must(meta.GetOrLoad(ctx, 1, load))
	got["metacache.Get"], _ = meta.Get(1)
	check.OK(p, errors.Join(meta.Err(), meta.Close()))

	byKey := check.Must(lrudisk.NewTyped[int, V](p.disk, name))
	got["lrudisk.GetOrLoad"] = check.Must(byKey.GetOrLoad(ctx, 1, load))
	got["lrudisk.Get"] = check.Must(byKey.Get(1))

	byName := check.Must(derived.NewTyped[V](p.objects))
	got["derived.GetOrLoad"] = check.Must(byName.GetOrLoad(ctx, name, derived.SaveOptions{}, load))
	got["derived.Get"] = check.Must(byName.Get(ctx, name, nil))
	return got
}

// keysInOrder sets each key to its index, from last to first, wherever there are
// keys. It checks that all are found again, and returns them as each place that
// can iterate gives them.
func keysInOrder[K any](p *places, keys []K) map[string][]K {
	p.Helper()
	var m sortedmap.Map[K, int]
	meta, byKey := check.Must(openMetacache[K, int](p)), check.Must(lrudisk.NewTyped[K, int](p.disk, p.newName()))
	for i := len(keys) - 1; i >= 0; i-- {
		m.Set(keys[i], i)
		meta.Set(keys[i], i)
		check.OK(p, byKey.Set(keys[i], i))
	}
	table := check.Must(sortedmap.Attach[K, int](check.Must(m.MarshalBinary())))
	for i, key := range keys {
		inMap, _ := m.Get(key)
		inMeta, _ := meta.Get(key)
		inTable, _, err := table.Get(key)
		check.OK(p, err)
		got := []int{inMap, m.Rank(key), inMeta, inTable, check.Must(byKey.Get(key))}
		check.Equal(p, fmt.Sprintf("the values of the %T %[1]v", key), got, []int{i, i, i, i, i})
	}
	got := map[string][]K{"Map": nil, "metacache": nil, "Table": nil}
	for key := range m.Keys() {
		got["Map"] = append(got["Map"], key)
	}
	for key := range meta.All() {
		got["metacache"] = append(got["metacache"], key)
	}
	for e, err := range table.From(keys[0]) {
		check.OK(p, err)
		got["Table"] = append(got["Table"], e.Key)
	}
	check.OK(p, errors.Join(meta.Err(), meta.Close()))
	return got
}

// refusals returns the error of each place for values of type V.
func refusals[V any](p *places) []error {
	_, mapErr := new(sortedmap.Map[int, V]).MarshalBinary()
	_, metaErr := openMetacache[int, V](p)
	_, diskErr := lrudisk.NewTyped[int, V](p.disk, "refused")
	_, derivedErr := derived.NewTyped[V](p.objects)
	return []error{mapErr, metaErr, diskErr, derivedErr}
}
