package derived

import (
	"encoding/hex"
	"errors"
	"io/fs"
	"path/filepath"
	"slices"
	"strconv"

	"github.com/larder/larder/derived/internal/platform"
)

// Content lives at blobs/EPOCH/BUCKET/NUMBER. An index never gives out a number twice, so a path
// only ever has one content, and a file can be deleted outside the lock with no fear that
// another process has just saved the same thing there.
//
// A kill leaves no file unaccounted for. One that arrives before its commit has the next number,
// so the next save replaces it or the next Open deletes it. One that is to go is listed by the
// commit that gives it up.

// bucketSize is how many consecutive numbers share a folder.
const bucketSize = 1024

const separator = string(filepath.Separator)

// A fileID is a blob's file. The epoch keeps it apart from those of other indexes.
type fileID struct{ epoch, number uint64 }

func (c *Cache) epochPath(epoch uint64) string {
	return c.blobs + separator + hex.EncodeToString(bigEndian(epoch))
}

func (c *Cache) filePath(f fileID) string {
	return c.epochPath(f.epoch) + separator + strconv.FormatUint(f.number/bucketSize, 10) + separator + strconv.FormatUint(f.number, 10)
}

// throwAway gives up a file. It is deleted after the commit.
func (t *txn) throwAway(number uint64) {
	t.tx.Delete(key(tableFiles, bigEndian(number)))
	t.trash = append(t.trash, number)
}

// recordTrash lists all that the session has yet to delete, for whoever finds it dead.
func (t *txn) recordTrash() {
	c := t.c
	if len(t.trash) == 0 {
		if c.listed && len(c.trash) == 0 {
			t.tx.Delete(sessionKey(tableTrash, c.session.id))
			t.onCommit(func() { c.listed = false })
		}
		return
	}
	all := fileNumbers(slices.Clone(t.trash))
	for f := range c.trash {
		if f.epoch == t.epoch {
			all = append(all, f.number)
		}
	}
	t.set(sessionKey(tableTrash, c.session.id), &all)
	t.onCommit(func() {
		for _, number := range t.trash {
			c.trash[fileID{t.epoch, number}] = true
		}
		c.trashed, c.listed = true, true
	})
}

// emptyTrash deletes the files that transactions have given up. One that resists stays listed.
func (c *Cache) emptyTrash() {
	c.mu.Lock()
	files := make([]fileID, 0, len(c.trash))
	for f := range c.trash {
		files = append(files, f)
	}
	filling := c.last.nextFile / bucketSize
	c.mu.Unlock()

	files = slices.DeleteFunc(files, func(f fileID) bool {
		path := c.filePath(f)
		if err := c.fs.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
			c.survive("derived: cannot delete an evicted file", err)
			return true
		}
		if f.number/bucketSize < filling {
			_ = c.fs.Remove(filepath.Dir(path)) // succeeds once the bucket is empty
		}
		return false
	})

	c.mu.Lock()
	defer c.mu.Unlock()
	for _, f := range files {
		delete(c.trash, f)
	}
}

// shed is update for a transaction whose purpose is to give up objects. If the disk is too full
// to record that, it deletes their files first. Should the commit still fail, they are misses.
func (c *Cache) shed(fn func(*txn) error) error {
	if err := c.update(fn); !platform.IsFull(err) {
		return err
	}
	return c.update(func(t *txn) error {
		if err := errors.Join(fn(t), t.failed()); err != nil {
			return err
		}
		for _, number := range t.trash {
			_ = c.fs.Remove(c.filePath(fileID{t.epoch, number})) // emptyTrash tries again
		}
		return nil
	})
}

func (c *Cache) rename(from, to string) error {
	return platform.Overwrite(to, func() error { return c.fs.Rename(from, to) })
}

// list returns the names in a folder that need not exist.
func (c *Cache) list(dir string) ([]string, error) {
	entries, err := c.fs.ReadDir(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	names := make([]string, len(entries))
	for i, e := range entries {
		names[i] = e.Name()
	}
	return names, err
}

// parseNumber reads a name that filePath could have made.
func parseNumber(name string) (uint64, bool) {
	n, err := strconv.ParseUint(name, 10, 64)
	return n, err == nil && strconv.FormatUint(n, 10) == name
}

// buckets returns the numbers of the bucket folders, highest first.
func (t *txn) buckets() ([]uint64, error) {
	names, err := t.c.list(t.c.epochPath(t.epoch))
	var buckets []uint64
	for _, name := range names {
		if n, ok := parseNumber(name); ok {
			buckets = append(buckets, n)
		}
	}
	slices.Sort(buckets)
	slices.Reverse(buckets)
	return buckets, err
}

// audit deletes what the index does not want in a bucket, and returns how many files that was.
// It must do so under the lock, since a save may be about to use one of those numbers.
func (t *txn) audit(bucket uint64) (orphans int64, err error) {
	dir := filepath.Dir(t.c.filePath(fileID{t.epoch, bucket * bucketSize}))
	names, err := t.c.list(dir)
	if err != nil {
		return 0, err
	}
	for _, name := range names {
		if n, ok := parseNumber(name); ok && n/bucketSize == bucket {
			if t.has(key(tableFiles, bigEndian(n))) || slices.Contains(t.trash, n) {
				continue
			}
		}
		if err := t.failed(); err != nil {
			return orphans, err
		}
		if err := t.c.fs.RemoveAll(filepath.Join(dir, name)); err != nil {
			return orphans, err
		}
		orphans++
	}
	if orphans == int64(len(names)) {
		_ = t.c.fs.Remove(dir) // an empty folder does no harm
	}
	return orphans, nil
}
