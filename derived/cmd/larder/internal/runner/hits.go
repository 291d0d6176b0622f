package runner

import (
	"context"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"slices"

	"github.com/larder/larder/derived"
	"github.com/larder/larder/derived/cmd/larder/internal/notes"
	"github.com/larder/larder/derived/cmd/larder/internal/shortcut"
	"github.com/larder/larder/derived/internal/lookup"
	"github.com/larder/larder/internal/vfs"
)

// CountHits does for the hits that shortcuts have served what [Run] does for its own: it adds
// them to the statistics, makes their objects the most recently used, and notes each name's
// last run. Call it before anything that shows or evicts the objects of the cache in dir.
//
// It opens the cache itself, since those hits had no remote and must tell none.
func CountHits(ctx context.Context, dir string) {
	folder := shortcut.Folder(dir)
	ids := takeHits(filepath.Join(folder, shortcut.HitLog))
	if len(ids) == 0 {
		return
	}
	quiet := slog.New(slog.DiscardHandler) // the caller is about to meet the same trouble
	cache, err := derived.Open(dir, derived.Options{Logger: quiet})
	if err != nil {
		return
	}
	defer func() { _ = cache.Close() }()
	lastRuns := notes.Open(stateDir(dir), quiet)
	defer lastRuns.Close()
	memos := make(map[string]memo)
	for _, id := range ids {
		path := filepath.Join(folder, filepath.Base(id))
		m, ok := memos[id]
		if !ok {
			m, ok = readMemo(path)
		}
		s := store{cache: cache, name: m.name}
		if !ok || !s.access(ctx, m.key, lookup.Uncounted) {
			_ = vfs.OS.Remove(path) // its blob may live on for another object
			continue
		}
		memos[id] = m
		if m.manifestName != "" {
			s.access(ctx, m.manifestName, lookup.Uncounted)
		}
		s.countHit(ctx, m.key)
		lastRuns.SetLastRun(m.dir, m.name, m.key, m.material)
	}
}

// takeHits empties the log at path, and returns its IDs. If the log is in use, they stay for the next command.
func takeHits(path string) (ids []string) {
	f, err := vfs.OS.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return nil
	}
	defer func() { _ = f.Close() }()
	if locked, _ := f.TryLock(vfs.Exclusive); !locked {
		return nil
	}
	log, err := io.ReadAll(f)
	if err != nil || len(log) == 0 || f.Truncate(0) != nil {
		return nil
	}
	for id := range slices.Chunk(log, shortcut.IDLength) {
		ids = append(ids, string(id))
	}
	return ids
}

func readMemo(path string) (m memo, ok bool) {
	file, _ := vfs.ReadFile(vfs.OS, path)
	data, ok := shortcut.Memo(file)
	if !ok {
		return m, false
	}
	return decodeMemo(data)
}
