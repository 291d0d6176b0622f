package derived

import (
	"maps"
	"os"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/vfs/faultfs"
)

// A model is the documented behaviour, written for clarity alone.
type model struct {
	limits  Limits
	objects []*modelObject // least recently accessed first
}

type modelObject struct {
	Object
	data, evictBy       string
	superseded, removed bool
	leases              int
}

type selection func(*modelObject) bool

func (m *model) those(in selection) []*modelObject {
	return slices.DeleteFunc(slices.Clone(m.objects), func(o *modelObject) bool { return o.removed || !in(o) })
}

func anything(*modelObject) bool { return true }

func (o *modelObject) sameName(p *modelObject) bool { return o.Name == p.Name }

func (o *modelObject) match(p *modelObject) bool {
	value, has := p.Attrs[o.evictBy]
	return o.sameName(p) && has && value == o.Attrs[o.evictBy]
}

func (m *model) bytes() (n int64) {
	seen := map[string]bool{}
	for _, o := range m.objects {
		if !seen[o.data] && (!o.removed || o.leases > 0) {
			seen[o.data], n = true, n+int64(len(o.data))
		}
	}
	return n
}

// evictOne takes the oldest free object of the first selection that has one.
func (m *model) evictOne(selections ...selection) bool {
	for _, in := range selections {
		for _, o := range m.those(in) {
			if o.leases == 0 {
				o.removed = true
				return true
			}
		}
	}
	return false
}

func (m *model) fit(in selection, limit int, victims ...selection) {
	for len(m.those(in)) > limit && m.evictOne(append(victims, in)...) {
		continue
	}
}

func (m *model) fitNames() {
	for _, o := range m.objects {
		m.fit(o.sameName, m.limits.PerName)
	}
}

func (m *model) fitTotals(victims ...selection) {
	m.fit(anything, m.limits.Total, victims...)
	for m.bytes() > m.limits.Bytes && m.evictOne(anything) {
		continue
	}
}

func (m *model) save(n *modelObject) {
	for _, o := range m.objects {
		o.superseded = o.superseded || o.Name == n.Name && maps.Equal(o.Attrs, n.Attrs)
	}
	m.objects = append(m.objects, n)
	n.leases++
	if len(m.those(n.match)) > m.limits.PerAttr {
		m.evictOne(n.match)
	}
	m.fit(n.sameName, m.limits.PerName, n.match)
	m.fitNames()
	m.fitTotals(n.match, n.sameName)
	n.leases--
}

func (m *model) setLimits(l Limits) {
	old := m.limits
	m.limits = l
	if l.PerAttr < old.PerAttr {
		for _, o := range m.inSavingOrder() {
			if !o.removed {
				m.fit(o.match, l.PerAttr)
			}
		}
	}
	m.fitNames()
	m.fitTotals()
}

func (m *model) inSavingOrder() []*modelObject {
	return slices.SortedFunc(slices.Values(m.those(anything)), func(a, b *modelObject) int { return a.Saved.Compare(b.Saved) })
}

// Two Caches on one directory stand for two processes.
func TestCacheAgreesWithAModel(t *testing.T) {
	names := rapid.SampledFrom([]string{"a", "b", "c"})
	attrs := rapid.SampledFrom([]Attrs{nil, {"v": "x"}, {"v": "y"}, {"v": "x", "w": "x"}})
	contents := rapid.SampledFrom([]string{"", "1", "22", "333", "4444", "four", "55555", "7777777"})
	limits := rapid.Custom(func(t *rapid.T) Limits {
		return Limits{
			Total: rapid.IntRange(1, 8).Draw(t, "total"), PerName: rapid.IntRange(1, 4).Draw(t, "per name"),
			PerAttr: rapid.IntRange(1, 3).Draw(t, "per attr"), Bytes: rapid.Int64Range(5, 30).Draw(t, "bytes"),
		}
	})
	parent := t.TempDir()
	rapid.Check(t, func(t *rapid.T) {
		dir, err := os.MkdirTemp(parent, "")
		check.OK(t, err)
		fsys := faultfs.New(dir) // whose syncs cost nothing
		caches := []*Cache{openOn(t, fsys, dir, quiet), openOn(t, fsys, dir, quiet)}
		either := func(t *rapid.T) *Cache { return caches[rapid.IntRange(0, 1).Draw(t, "cache")] }
		m := &model{limits: limits.Draw(t, "limits")}
		check.OK(t, caches[0].SetLimits(m.limits))

		type held struct {
			h *Handle
			o *modelObject
		}
		var handles []held
		accessed := func(t *rapid.T, h *Handle, err error, found []*modelObject) {
			if len(found) == 0 {
				check.Is(t, err, ErrNotFound)
				return
			}
			check.OK(t, err)
			o := found[0]
			check.Equal(t, "ID", h.ID, o.ID)
			o.Accessed = h.Accessed
			o.leases++
			m.objects = append(slices.DeleteFunc(m.objects, func(p *modelObject) bool { return p == o }), o)
			handles = append(handles, held{h, o})
		}
		closeHandle := func(t *rapid.T, i int) {
			data, err := drain(handles[i].h, nil)
			check.OK(t, err)
			check.Equal(t, "content", data, handles[i].o.data)
			handles[i].o.leases--
			handles = slices.Delete(handles, i, i+1)
		}
		someObject := func(t *rapid.T) *modelObject {
			if len(m.objects) == 0 {
				t.Skip()
			}
			return m.objects[len(m.objects)-1-rapid.IntRange(0, len(m.objects)-1).Draw(t, "object")]
		}
		save := func(t *rapid.T) {
			n := &modelObject{data: contents.Draw(t, "data")}
			opts := SaveOptions{Attrs: attrs.Draw(t, "attrs")}
			if opts.Attrs != nil && rapid.Bool().Draw(t, "evict by") {
				opts.EvictBy, n.evictBy = "v", "v"
			}
			n.Object, err = either(t).Save(background, names.Draw(t, "name"), strings.NewReader(n.data), opts)
			if int64(len(n.data)) > m.limits.Bytes {
				check.Is(t, err, ErrTooLarge)
				return
			}
			check.OK(t, err)
			m.save(n)
		}
		t.Repeat(map[string]func(*rapid.T){
			"add": save, "add again": save, "save": save,
			"get": func(t *rapid.T) {
				name, attrs := names.Draw(t, "name"), attrs.Draw(t, "attrs")
				h, err := either(t).Get(background, name, attrs)
				accessed(t, h, err, m.those(func(o *modelObject) bool { return !o.superseded && o.Name == name && maps.Equal(o.Attrs, attrs) }))
			},
			"open": func(t *rapid.T) {
				want := someObject(t)
				h, err := either(t).Open(want.ID)
				accessed(t, h, err, m.those(func(o *modelObject) bool { return o == want }))
			},
			"close": func(t *rapid.T) {
				if len(handles) == 0 {
					t.Skip()
				}
				closeHandle(t, rapid.IntRange(0, len(handles)-1).Draw(t, "handle"))
			},
			"remove": func(t *rapid.T) {
				o := someObject(t)
				if err := either(t).Remove(o.ID); o.removed {
					check.Is(t, err, ErrNotFound)
				} else {
					check.OK(t, err)
				}
				o.removed = true
			},
			"set limits": func(t *rapid.T) {
				m.setLimits(limits.Draw(t, "limits"))
				check.OK(t, either(t).SetLimits(m.limits))
			},
			"": func(t *rapid.T) {
				var want []Object
				for _, o := range m.inSavingOrder() {
					want = append(want, o.Object)
				}
				check.Equal(t, "objects", find(t, caches[0], Query{}), want)
				check.Equal(t, "bytes", caches[1].Stats().Bytes, m.bytes())
			},
		})
		for len(handles) > 0 {
			closeHandle(t, 0)
		}
		check.OK(t, caches[1].Close())
		wantConsistent(t, caches[0])
	})
}
