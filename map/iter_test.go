package sortedmap

import (
	"cmp"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/larder/larder/internal/check"
)

// backwards marshals itself so that keys with one prefix are far apart.
type backwards []byte

func (b backwards) MarshalBinary() ([]byte, error) {
	data := slices.Clone(b)
	slices.Reverse(data)
	return data, nil
}

func (b *backwards) UnmarshalBinary(data []byte) (err error) {
	*b, err = backwards(data).MarshalBinary()
	return err
}

func checkPrefixes[K ~string | ~[]byte](t *testing.T) {
	rng := rand.New(rand.NewPCG(6, 6))
	var m Map[K, int]
	for i := range 1000 {
		m.Set(K(randomText(rng)), i)
	}
	for _, prefix := range []string{"", "a", "a\xff", "\xff", "\xff\xff", "\x00", "a/long/f", "none"} {
		want := slices.DeleteFunc(collect(m.All()), func(e Entry[K, int]) bool { return !strings.HasPrefix(string(e.Key), prefix) })
		check.Equal(t, "entries with "+prefix, append(want[:0:0], collect(Prefix(&m, K(prefix)))...), want)
	}
}

func TestPrefixGivesTheKeysThatBeginWithIt(t *testing.T) {
	checkPrefixes[string](t)
	checkPrefixes[[]byte](t)
	checkPrefixes[backwards](t)
}

// checkCollect gives Collect sorted keys, alone and followed by others.
func checkCollect[K comparable](t *testing.T, random func(*rand.Rand) K, compare func(a, b K) int) {
	rng := rand.New(rand.NewPCG(7, 7))
	var distinct Map[K, int]
	const twoLevels = capacity * capacity
	for distinct.Len() <= twoLevels {
		distinct.Set(random(rng), rng.Int())
	}
	all := collect(distinct.All())
	for _, n := range []int{0, 1, capacity, capacity + 1, twoLevels - capacity + 1, twoLevels + 1} {
		for _, unsorted := range []int{0, 3} {
			s := &model[K]{t: t, m: new(Map[K, int]), entries: slices.Clone(all[:n]), compare: compare}
			input := slices.Clone(s.entries)
			for i := range unsorted {
				e := Entry[K, int]{all[max(n-1, 0)/(i+1)].Key, i} // the first repeats the last key
				input = append(input, e)
				at, found := s.find(e.Key)
				if !found {
					s.entries = slices.Insert(s.entries, at, e)
				}
				s.entries[at] = e
			}
			s.m = Collect(func(yield func(K, int) bool) {
				for _, e := range input {
					yield(e.Key, e.Value)
				}
			})
			s.probe(all[n/2].Key)
			s.pop(false)
			s.set(random(rng), 0)
			s.checkAll(random(rng), random(rng))
		}
	}
}

func TestCollectMatchesASortedSlice(t *testing.T) {
	t.Run("words", func(t *testing.T) { checkCollect(t, randomWord, cmp.Compare) })
	t.Run("texts", func(t *testing.T) { checkCollect(t, randomText, cmp.Compare) })
	t.Run("structs", func(t *testing.T) { checkCollect(t, randomPlace, place.compare) })
	t.Run("opaque", func(t *testing.T) { checkCollect(t, randomAddrPort, netip.AddrPort.Compare) })
}

func TestTimeKeysComeBackInUTC(t *testing.T) {
	now := time.Now().In(time.FixedZone("east", 3600))
	m := Collect(func(yield func(time.Time, int) bool) { _ = yield(now, 0) && yield(now.Add(2), 0) })
	m.Set(now.Add(1), 0)
	if keys := slices.Collect(m.Keys()); !slices.Equal(keys, []time.Time{now.UTC(), now.Add(1).UTC(), now.Add(2).UTC()}) {
		t.Errorf("got %v", keys)
	}
}

func TestALoopMayChangeTheKeyThatItGets(t *testing.T) {
	var m Map[[]byte, int]
	for i, k := range []string{"a", "b", "c"} {
		m.Set([]byte(k), i)
	}
	var values []int
	for k, v := range m.All() {
		m.Delete(k)
		k[0] = 'z'
		values = append(values, v)
	}
	check.Equal(t, "the values", values, []int{0, 1, 2})
}

// A large tree prefetches, which must change no answer.
func TestALargeMapAnswersAsASmallOne(t *testing.T) {
	rng := rand.New(rand.NewPCG(8, 8))
	s := &model[string]{t: t, m: new(Map[string, int]), compare: cmp.Compare[string]}
	for s.m.Len() < minPrefetch+100 {
		s.m.Set(randomText(rng)+randomText(rng), rng.Int())
	}
	s.entries = collect(s.m.All())
	check.Equal(t, "in order", slices.IsSorted(slices.Collect(s.m.Keys())), true)
	for i := range 100 {
		s.probe(randomText(rng))
		s.set(randomText(rng), i)
		s.delete(s.entries[rng.IntN(len(s.entries))].Key)
	}
	s.checkAll(randomText(rng), randomText(rng))
}
