package store

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
)

// flush folds everything into the bottom and makes that durable.
func (c *core) flush() (err error) {
	for range maxRepairs {
		if err = c.fold(foldAll, true); err != nil {
			break
		}
		if err = c.verify(); err == nil {
			err = c.sync()
		}
		if !errors.Is(err, ErrDamaged) {
			break
		}
		c.discard(err)
	}
	return err
}

// verify checks every byte of the runs. The journals were checked on replay.
func (c *core) verify() error {
	c.mu.Lock()
	layers := retain(c.disk)
	c.mu.Unlock()
	defer release(layers)
	for _, l := range layers {
		if l.table != nil {
			if err := l.guard(func(l *layer) error { return l.table.Verify() }); err != nil {
				return err
			}
		}
	}
	return nil
}

// sync makes the bottom and the manifest durable. It takes no lock, since what
// another process puts in their place meanwhile holds the same entries.
func (c *core) sync() error {
	c.mu.Lock()
	entries := entriesOf(c.disk)
	c.mu.Unlock()
	i := slices.IndexFunc(entries, func(e entry) bool { return e.kind == kindBottom })
	if i < 0 {
		return nil
	}
	path := c.path(entries[i].name())
	if c.base != "" {
		err := c.exclusively(true, c.publishBottomLocked)
		if path = c.base; err != nil {
			return err
		}
	}
	if err := c.syncFile(path); errors.Is(err, fs.ErrNotExist) {
		return &damage{entries[i].id, path, errMissing} // which means nothing if it was folded
	} else if err != nil {
		return err
	}
	return errors.Join(c.syncFile(c.path(manifestName)), c.FS.SyncDir(c.dir), c.FS.SyncDir(filepath.Dir(c.dir)))
}

func (c *config) syncFile(path string) error {
	f, err := c.FS.OpenFile(path, os.O_RDWR, 0) // Windows flushes only what it may write
	if err != nil {
		return err
	}
	return errors.Join(f.Sync(), f.Close())
}

// publishBottomLocked succeeds if the base is the bottom, at least afterwards.
func (c *core) publishBottomLocked() error {
	if err := c.repairLocked(); err != nil {
		return err
	}
	l, err := c.openRun(c.disk[len(c.disk)-1].entry)
	if err != nil {
		return err
	}
	if release([]*layer{l}); l.path == c.base {
		return nil
	}
	return c.publish(l.entry)
}
