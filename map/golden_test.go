package sortedmap

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/larder/larder/internal/check"
)

// checkGolden reads a file that version 1 wrote, and checks that the same entries
// still give its bytes. These files are never regenerated.
func checkGolden[K, V any](t *testing.T, name string, n int, entry func(i int) (K, V)) {
	t.Run(name, func(t *testing.T) {
		var want, got Map[K, V]
		for i := range n {
			want.Set(entry(i))
		}
		data, err := os.ReadFile(filepath.Join("..", "testdata", "map", "v1", name))
		check.OK(t, err)
		check.OK(t, got.UnmarshalBinary(data))
		if diff := cmp.Diff(collect(want.All()), collect(got.All())); diff != "" {
			t.Errorf("(-want +got):\n%s", diff)
		}
		table := check.Must(Attach[K, V](data))
		for k, v := range want.All() {
			if got, ok, err := table.Get(k); !ok || !cmp.Equal(got, v) {
				t.Fatalf("Get(%v) = %v, %v, %v; want %v", k, got, ok, err, v)
			}
		}
		if !bytes.Equal(marshal(t, &want), data) {
			t.Error("the same entries now give other bytes")
		}
	})
}

func TestVersion1FilesAreReadAndReproduced(t *testing.T) {
	checkGolden(t, "empty.lmap", 0, func(int) (string, string) { return "", "" })
	checkGolden(t, "fixed.lmap", 300, func(i int) ([20]byte, uint32) {
		sum := sha256.Sum256(fmt.Append(nil, i))
		return [20]byte(sum[:20]), uint32(i)
	})
	checkGolden(t, "short-locators.lmap", 300, func(i int) (int32, float32) { return int32(i - 150), float32(i) / 4 })

	type key struct {
		Path []string
		When time.Time
	}
	type value struct {
		Name   string
		Size   int
		Blocks map[uint16][2]int8
		Parent *value
		Extra  any
	}
	checkGolden(t, "variable.lmap", 40, func(i int) (key, value) {
		name := fmt.Sprint("file", i)
		return key{[]string{"src\x00", name}, time.Unix(int64(i-20)<<30, int64(i))},
			value{name, -i * 1000, map[uint16][2]int8{1: {-1, 1}, 300: {}}, &value{Name: "src"}, []any{int64(i), 0.5, nil}}
	})
}
