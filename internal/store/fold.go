package store

import (
	"errors"
	"strings"

	"github.com/larder/larder/internal/vfs"
)

// A foldKind says how much a fold takes on.
type foldKind int

const (
	foldNothing foldKind = iota
	foldLightly          // for a reader: the head too, but no large run and no waiting
	foldAsDue            // the sealed journals, and the runs that they outweigh
	foldAll              // everything, into the bottom
)

const maxLightRun = 4 << 20

// fold merges layers into one run. It holds c.mu only to choose them and to
// commit, so readers and writers go on meanwhile. Without wait it leaves the
// work to a process that is folding already.
func (c *core) fold(kind foldKind, wait bool) error {
	if c.closed() {
		return ErrClosed
	}
	l, err := c.lock(foldName, vfs.Exclusive, wait)
	if err != nil {
		return err
	}
	defer l.unlock()
	c.removeTemps()
	for range maxRepairs {
		err = c.foldOnce(kind)
		c.mu.Lock()
		again := c.noteLocked(err) || errors.Is(err, errRaced)
		c.mu.Unlock()
		if !again {
			break
		}
	}
	return err
}

// removeTemps removes what killed folders left. It needs the "fold" file held.
func (c *config) removeTemps() {
	files, _ := c.FS.ReadDir(c.dir) // what stays is left to the next fold
	for _, file := range files {
		if strings.HasSuffix(file.Name(), tempSuffix) {
			_ = c.FS.Remove(c.path(file.Name()))
		}
	}
}

func (c *core) foldOnce(kind foldKind) error {
	var layers []*layer
	run, wait := entry{kind: kindRun, id: newID()}, kind != foldLightly
	err := c.exclusively(wait, func() error {
		err := c.repairLocked()
		if err == nil && kind != foldAsDue {
			err = c.sealLocked()
		}
		if err != nil {
			return err
		}
		candidates := c.disk
		if c.head != nil {
			candidates = candidates[1:]
		}
		if n := foldDepth(candidates, kind); n > 0 {
			layers = retain(candidates[:n])
			if n == len(candidates) {
				run.kind = kindBottom
			}
		}
		return nil
	})
	if layers == nil {
		return err
	}
	inputs, temp := entriesOf(layers), c.path(run.name()+tempSuffix)
	err = c.writeRun(temp, &run, newMerger(layers, false))
	release(layers)
	if err != nil {
		return err
	}
	if err = c.exclusively(wait, func() error { return c.replaceLocked(inputs, run, temp) }); err != nil {
		_ = c.FS.Remove(temp)
	}
	return err
}

// foldDepth returns how many of the top layers to merge. A run is rewritten
// only when those above it weigh nearly as much, so there are O(log n) runs and
// an entry is rewritten O(log n) times.
func foldDepth(layers []*layer, kind foldKind) int {
	depth, above := 0, uint64(0)
	for i, l := range layers {
		switch {
		case l.journal != nil:
			depth, above = i+1, above+uint64(l.journal.end)
			continue
		case kind == foldLightly && l.size > maxLightRun:
			return depth
		case kind == foldAll && (i > 0 || l.kind != kindBottom), l.size <= above+above/4:
			depth = i + 1
		}
		above += l.size
	}
	return depth
}
