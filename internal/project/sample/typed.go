package sample

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"os"

	"github.com/larder/larder/derived"
	"github.com/larder/larder/lrudisk"
	sortedmap "github.com/larder/larder/map"
	"github.com/larder/larder/metacache"
)

// filed is how many of a data set's entries go to the caches that spend a file on each.
const filed = 20

// A dataSet is n entries, kept in each of the four places that store Go values.
type dataSet[K, V any] struct {
	n     int
	entry func(i int) (K, V)
}

func typed[K, V any](name string, n int, entry func(i int) (K, V)) Part {
	d := dataSet[K, V]{n, entry}
	return Part{
		Name:  name,
		Write: func(p Place) { d.writeMap(p); d.writeMetacache(p); d.writeTyped(p) },
		Read:  func(p Place) { d.readMap(p); d.readMetacache(p); d.readTyped(p) },
	}
}

func (d dataSet[K, V]) writeMap(p Place) {
	var m sortedmap.Map[K, V]
	for i := range d.n {
		m.Set(d.entry(i))
	}
	ok(os.WriteFile(p.path("map"), must(m.MarshalBinary()), 0o666))
}

func (d dataSet[K, V]) readMap(p Place) {
	data := must(os.ReadFile(p.path("map")))
	var m sortedmap.Map[K, V]
	ok(m.UnmarshalBinary(data))
	table := must(sortedmap.Attach[K, V](data))
	same("entries of the Map and the Table", []int{m.Len(), table.Len()}, []int{d.n, d.n})
	for i := range d.n {
		key, want := d.entry(i)
		got, _ := m.Get(key)
		same("Map.Get", got, want)
		got, _, err := table.Get(key)
		same("Table.Get", must(got, err), want)
	}
}

func (dataSet[K, V]) openMetacache(p Place, name string) *metacache.Cache[K, V] {
	return must(metacache.Open[K, V](name, metacache.Fixed("1"), metacache.Options{Dir: p.path("metacache")}))
}

// writeMetacache leaves one cache flushed, and one as a program that just exits
// does. In both, every tenth key is deleted and the others have been overwritten.
func (d dataSet[K, V]) writeMetacache(p Place) {
	flushed, unflushed := d.openMetacache(p, "flushed"), d.openMetacache(p, "unflushed")
	for _, c := range []*metacache.Cache[K, V]{flushed, unflushed} {
		_, stale := d.entry(0)
		for i := range d.n {
			key, _ := d.entry(i)
			c.Set(key, stale)
		}
		for i := range d.n {
			key, value := d.entry(i)
			if i%10 == 0 {
				c.Delete(key)
			} else {
				c.Set(key, value)
			}
		}
		ok(c.Err())
	}
	ok(flushed.Flush())
}

func (d dataSet[K, V]) readMetacache(p Place) {
	for _, name := range []string{"flushed", "unflushed"} {
		c := d.openMetacache(p, name)
		for i := range d.n {
			key, want := d.entry(i)
			got, found := c.Get(key)
			same("presence in the metacache "+name, found, i%10 != 0)
			if found {
				same("metacache.Get", got, want)
			}
		}
		entries := 0
		for range c.All() {
			entries++
		}
		same("entries of the metacache "+name, entries, d.n-d.n/10)
		d.changeMetacache(c)
		ok(c.Err())
		ok(c.Close())
	}
}

// changeMetacache checks that a stored entry can be replaced and deleted for good.
func (d dataSet[K, V]) changeMetacache(c *metacache.Cache[K, V]) {
	key, stored := d.entry(1)
	_, value := d.entry(2)
	old, _ := c.Set(key, value)
	same("the value that Set replaced", old, stored)
	old, _ = c.Delete(key)
	same("the value that Delete removed", old, value)
	_, found := c.Get(key)
	same("presence after Delete", found, false)
}

func (d dataSet[K, V]) withTyped(p Place, f func(i int, byKey *lrudisk.Typed[K, V], byName *derived.Typed[V])) {
	disk := must(lrudisk.Open(p.path("lrudisk"), lrudisk.Options{MaxBytes: 1 << 30}))
	objects := must(derived.Open(p.path("derived"), derived.Options{}))
	byKey, byName := must(lrudisk.NewTyped[K, V](disk, "sample")), must(derived.NewTyped[V](objects))
	for i := range filed {
		f(i, byKey, byName)
	}
	ok(disk.Close())
	ok(objects.Close())
}

func (d dataSet[K, V]) writeTyped(p Place) {
	d.withTyped(p, func(i int, byKey *lrudisk.Typed[K, V], byName *derived.Typed[V]) {
		key, value := d.entry(i)
		ok(byKey.Set(key, value))
		must(byName.Set(context.Background(), fmt.Sprint(i), value, derived.SaveOptions{}))
	})
}

func (d dataSet[K, V]) readTyped(p Place) {
	d.withTyped(p, func(i int, byKey *lrudisk.Typed[K, V], byName *derived.Typed[V]) {
		key, want := d.entry(i)
		same("lrudisk.Typed.Get", must(byKey.Get(key)), want)
		same("derived.Typed.Get", must(byName.Get(context.Background(), fmt.Sprint(i), nil)), want)
		same("lrudisk.Typed.GetOrLoad", must(byKey.GetOrLoad(context.Background(), key, func(context.Context) (V, error) {
			panic("a stored value is loaded again")
		})), want)
		if i%2 == 0 {
			_, other := d.entry(i + 1)
			ok(byKey.Set(key, other))
			same("lrudisk.Typed.Get after Set", must(byKey.Get(key)), other)
		}
		ok(byKey.Remove(key))
		_, err := byKey.Get(key)
		same("a miss after Remove", errors.Is(err, lrudisk.ErrNotFound), true)
	})
}

// ambiguous has keys whose Strings parse to other URLs, or not at all. The first
// release could keep them only in the caches that never decode a key.
var ambiguous = dataSet[*url.URL, int]{filed, func(i int) (*url.URL, int) {
	return &url.URL{Scheme: "file", Path: fmt.Sprintf("pkg%.*s/%d.go", i%2, " ", i)}, i
}}

func writeAmbiguousURLs(p Place) {
	ambiguous.writeTyped(p)
	c := ambiguous.openMetacache(p, "urls")
	for i := range ambiguous.n {
		c.Set(ambiguous.entry(i))
	}
	ok(c.Close())
}

func readAmbiguousURLs(p Place) {
	ambiguous.readTyped(p)
	c := ambiguous.openMetacache(p, "urls")
	for i := range ambiguous.n {
		key, want := ambiguous.entry(i)
		got, found := c.Get(key)
		same("metacache.Get", []any{got, found}, []any{want, true})
	}
	ambiguous.changeMetacache(c)
	ok(c.Close())
}

// reparsed has keys whose Strings parse to other URLs.
var reparsed = dataSet[*url.URL, int]{filed, func(i int) (*url.URL, int) {
	if i%2 == 0 {
		return &url.URL{Scheme: "file", Path: fmt.Sprintf("pkg/%d.go", i)}, i
	}
	return must(url.Parse(fmt.Sprintf("https://example.com/café %d#é", i))), i
}}

// readReparsedURLs checks that the keys are found, also once the Map has been
// changed and written again.
func readReparsedURLs(p Place) {
	for range 2 {
		reparsed.readMap(p)
		data := must(os.ReadFile(p.path("map")))
		var m sortedmap.Map[*url.URL, int]
		ok(m.UnmarshalBinary(data))
		table := must(sortedmap.Attach[*url.URL, int](data))
		for i := range reparsed.n {
			key, want := reparsed.entry(i)
			for _, got := range m.From(key) {
				same("the first from a key of the Map", got, want)
				break
			}
			for got, err := range table.From(key) {
				same("the first from a key of the Table", must(got, err).Value, want)
				break
			}
			if i%3 == 0 {
				m.Delete(key)
			}
			m.Set(key, want)
		}
		ok(os.WriteFile(p.path("map"), must(m.MarshalBinary()), 0o666))
	}
}
