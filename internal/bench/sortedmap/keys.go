package main

import (
	"fmt"
	"math/rand/v2"
	"strings"
)

// distinct returns the first of next's results that differ, in a random order.
func distinct[K comparable](next func(*rand.Rand) K) []K {
	rng := rand.New(rand.NewPCG(1, 2))
	keys, seen := make([]K, 0, entries), make(map[K]bool, entries)
	for len(keys) < entries {
		if key := next(rng); !seen[key] {
			keys, seen[key] = append(keys, key), true
		}
	}
	rng.Shuffle(len(keys), func(i, j int) { keys[i], keys[j] = keys[j], keys[i] })
	return keys
}

func randomInts() []int64 {
	return distinct(func(rng *rand.Rand) int64 { return int64(rng.Uint64()) })
}

// filePaths returns paths like those of a module cache: a long common root, deep
// folders, and names that often begin alike.
func filePaths() []string {
	words := strings.Fields(`api auth buffer cache client codec config context controller encoding errors
		handler index internal logging metrics middleware model parser protocol reader registry request
		runtime scheduler server service storage stream testdata transport types util writer`)
	suffixes := []string{".go", ".go", "_test.go", "_linux.go", ".pb.go", ".md"}
	word := func(rng *rand.Rand) string { return words[rng.IntN(len(words))] }
	var module, folder string
	return distinct(func(rng *rand.Rand) string {
		if module == "" || rng.IntN(400) == 0 {
			module = fmt.Sprintf("/home/gopher/go/pkg/mod/example.com/%s%s/%s@v1.%d.0", word(rng), word(rng), word(rng), rng.IntN(30))
			folder = module
		}
		if rng.IntN(12) == 0 {
			folder = module
			for range 1 + rng.IntN(4) {
				folder += "/" + word(rng)
			}
		}
		name := word(rng)
		if rng.IntN(2) == 0 {
			name += "_" + word(rng)
		}
		return folder + "/" + name + suffixes[rng.IntN(len(suffixes))]
	})
}
