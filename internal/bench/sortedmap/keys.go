package main

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"strings"
)

// distinct returns the first n of next's results that differ, in a random order.
func distinct[K comparable](n int, next func(*rand.Rand) K) []K {
	rng := rand.New(rand.NewPCG(1, 2))
	keys, seen := make([]K, 0, n), make(map[K]bool, n)
	for len(keys) < n {
		if key := next(rng); !seen[key] {
			keys, seen[key] = append(keys, key), true
		}
	}
	rng.Shuffle(len(keys), func(i, j int) { keys[i], keys[j] = keys[j], keys[i] })
	return keys
}

func randomInts(n int) []int64 {
	return distinct(n, func(rng *rand.Rand) int64 { return int64(rng.Uint64()) })
}

// filePaths returns paths like those of a module cache: a long common root, deep
// folders, and names that often begin alike.
func filePaths(n int) []string {
	words := strings.Fields(`api auth buffer cache client codec config context controller encoding errors
		handler index internal logging metrics middleware model parser protocol reader registry request
		runtime scheduler server service storage stream testdata transport types util writer`)
	suffixes := []string{".go", ".go", "_test.go", "_linux.go", ".pb.go", ".md"}
	word := func(rng *rand.Rand) string { return words[rng.IntN(len(words))] }
	var module, folder string
	return distinct(n, func(rng *rand.Rand) string {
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

// randomWords returns strings of 4 to 19 lower-case letters.
func randomWords(n int) []string { return distinct(n, randomWord) }

func randomWord(rng *rand.Rand) string {
	word := make([]byte, 4+rng.IntN(16))
	for i := range word {
		word[i] = 'a' + byte(rng.IntN(26))
	}
	return string(word)
}

type position struct {
	file string
	line int
}

func (p position) compare(q position) int {
	return cmp.Or(strings.Compare(p.file, q.file), cmp.Compare(p.line, q.line))
}

func (p position) clone() position { return position{strings.Clone(p.file), p.line} }

// positions returns about ten lines from each of many files.
func positions(n int) []position {
	var file string
	return distinct(n, func(rng *rand.Rand) position {
		if file == "" || rng.IntN(10) == 0 {
			file = "src/" + randomWord(rng) + ".go"
		}
		return position{file, rng.IntN(2000)}
	})
}
