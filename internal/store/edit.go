package store

import (
	"errors"
	"io/fs"
	"os"
	"slices"
	"strings"
)

// The functions in this file change the manifest. They need the "lock" file
// held.

// minJournal is the journal of a process that has written little: small enough
// to replay in about the time it takes to open the files.
const minJournal = 32 << 10

// repairLocked loads, and makes the manifest agree with what was found sound.
// It is also how a store is created.
func (c *core) repairLocked() error {
	return c.despiteDamageLocked(func() error {
		if err := c.loadLocked(); err != nil {
			return err
		}
		if c.epoch == 0 {
			if err := c.spoilDroppedLocked(); err != nil {
				return err
			}
			// A new store gets its manifest before any layer, or it would seem to have lost it.
			if err := c.commitLocked(newID(), entriesOf(c.disk)); err != nil {
				return err
			}
		}
		if c.base == "" || len(c.disk) > 0 && c.disk[len(c.disk)-1].kind == kindBottom {
			return nil
		}
		empty := entry{kind: kindBottom, id: newID()}
		if err := c.writeRun(c.path(empty.name()), &empty, newMerger(nil, false)); err != nil {
			return err
		}
		return c.commitLocked(c.epoch, append(entriesOf(c.disk), empty))
	})
}

// spoilDroppedLocked makes other processes stop appending to the journals that
// are about to be dropped.
func (c *core) spoilDroppedLocked() error {
	files, err := c.FS.ReadDir(c.dir)
	for _, file := range files {
		if name := file.Name(); strings.HasSuffix(name, journalSuffix) && indexOfName(entriesOf(c.disk), name) < 0 {
			// If this fails, they still notice when the file goes.
			if f, err := c.FS.OpenFile(c.path(name), os.O_WRONLY, 0); err == nil {
				_, _ = f.WriteAt([]byte{0}, 0)
				_ = f.Close()
			}
		}
	}
	return err
}

func indexOfName(entries []entry, name string) int {
	return slices.IndexFunc(entries, func(e entry) bool { return e.name() == name })
}

// commitLocked makes entries the store's layers.
func (c *core) commitLocked(epoch uint64, entries []entry) error {
	c.unswept = false // until the view is known to match the manifest
	if err := c.writeManifest(epoch, entries); err != nil {
		return err
	}
	if err := c.loadLocked(); err != nil {
		return err
	}
	if c.epoch != epoch {
		return &damage{path: c.dir, cause: errReplaced}
	}
	c.unswept = true
	return nil
}

// sweep removes the layers that the manifest no longer lists, and
// publishes the bottom. What it cannot do is left to the next sweep.
func (c *core) sweep(listed []entry) {
	files, _ := c.FS.ReadDir(c.dir)
	for _, file := range files {
		if !isLayerName(file.Name()) {
			continue
		}
		if i := indexOfName(listed, file.Name()); i < 0 {
			_ = c.FS.Remove(c.path(file.Name()))
		} else if listed[i].kind == kindBottom && c.base != "" {
			if err := c.publish(listed[i]); err != nil {
				c.fault(err)
			}
		}
	}
}

// sealLocked ends the head, if there is one, so that it can be folded.
func (c *core) sealLocked() error {
	head := c.head
	if head == nil {
		return nil
	}
	if c.head = nil; head.journal.readOnly != nil {
		return head.journal.readOnly
	}
	return head.guard(func(l *layer) error { return l.journal.seal(c.setbacks) })
}

// makeRoomLocked sees to it that there is a head which takes a batch of
// batchLen bytes. A new head is as large as all that this process has written,
// so a bulk load soon folds seldom, and brief processes leave little to replay.
func (c *core) makeRoomLocked(batchLen int) error {
	return c.despiteDamageLocked(func() error {
		if err := c.repairLocked(); err != nil {
			return err
		}
		if c.head != nil {
			takes := false
			err := c.head.guard(func(l *layer) error {
				takes = l.journal.takes(batchLen)
				return nil
			})
			if takes || err != nil {
				return err
			}
		}
		if err := c.sealLocked(); err != nil {
			return err
		}
		if len(c.disk) > 0 && c.disk[0].journal != nil {
			c.scheduleLocked(foldAsDue)
		}
		e, err := c.createJournal(max(c.written, minJournal), batchLen)
		if err != nil {
			return err
		}
		if err := c.commitLocked(c.epoch, slices.Insert(entriesOf(c.disk), 0, e)); err != nil {
			return err
		}
		if c.disk[0].journal.vetted = true; c.bulkLoadingLocked() {
			c.coverLocked()
		}
		return nil
	})
}

// replaceLocked puts the run at temp in the place of the layers that it was
// made from, unless damage has taken some of them meanwhile.
func (c *core) replaceLocked(inputs []entry, run entry, temp string) error {
	if err := c.repairLocked(); err != nil {
		return err
	}
	entries := entriesOf(c.disk)
	from := slices.Index(entries, inputs[0])
	to := from + len(inputs)
	if from < 0 || to > len(entries) || !slices.Equal(entries[from:to], inputs) ||
		run.kind == kindBottom && to < len(entries) {
		return errRaced
	}
	if err := c.FS.Rename(temp, c.path(run.name())); errors.Is(err, fs.ErrNotExist) {
		return errRaced
	} else if err != nil {
		return err
	}
	covered := len(uncovered(c.disk[from:to])) == 0
	if err := c.commitLocked(c.epoch, slices.Replace(entries, from, to, run)); err != nil {
		return err
	}
	c.disk[from].covered = covered
	return nil
}
