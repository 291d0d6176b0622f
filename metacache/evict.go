package metacache

import (
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/larder/larder/internal/store"
)

// surveyBudget is how many other tokens an ordinary open looks at, on average.
// With more of them it looks at all, but only now and then.
const surveyBudget = 8

// evictTokens removes other tokens' files as MaxAge and MaxBytes ask. It runs when
// a store is opened and after a compaction. Unless always is set, it may skip its turn.
func (s *rawCache) evictTokens(now *openStore, always bool) {
	if s.opts.ReadOnly || now.file == "" {
		return
	}
	others := s.otherTokens(now)
	if len(others) == 0 || !always && rand.IntN(len(others)) >= surveyBudget {
		return
	}
	type candidate struct {
		file string
		used time.Time
		size int64
	}
	_, total := store.Usage(s.fs, now.file)
	candidates := make([]candidate, len(others))
	for i, file := range others {
		used, size := store.Usage(s.fs, file)
		candidates[i], total = candidate{file, used, size}, total+size
	}
	slices.SortFunc(candidates, func(a, b candidate) int { return a.used.Compare(b.used) })
	for _, c := range candidates {
		if total <= s.opts.MaxBytes && time.Since(c.used) < s.opts.MaxAge {
			break
		}
		removed, err := store.Remove(s.fs, c.file)
		_ = s.faults.record(notEvicted, "clear", err)
		if removed {
			total -= c.size
		}
	}
}

// otherTokens returns the paths of the files that the other tokens in the name's
// folder have, or would have. Nothing else there is the cache's to remove.
func (s *rawCache) otherTokens(now *openStore) []string {
	folder := filepath.Dir(now.file)
	entries, _ := s.fs.ReadDir(folder) // eviction can wait
	var files []string
	for _, entry := range entries {
		token, ok := parseToken(strings.TrimPrefix(entry.Name(), "."))
		if ok && token != now.token {
			files = append(files, filepath.Join(folder, token.String()))
		}
	}
	slices.Sort(files)
	return slices.Compact(files)
}
