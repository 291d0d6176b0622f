package store

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"

	"github.com/larder/larder/internal/vfs"
)

var errDeleted = errors.New("the folder was deleted while in use")

// A stack is the layers that a manifest leads to.
type stack struct {
	layers []*layer // with a reference to each
	epoch  uint64   // 0 unless the manifest lists exactly these
	loss   error    // why content is missing from them
}

// catchUpLocked brings the view up to date. Unless that takes a load or probe
// is set it makes no system call, and cannot notice that the folder has gone.
func (c *core) catchUpLocked(probe bool) error {
	if c.closed() {
		return ErrClosed
	}
	if head := c.head; head != nil {
		err := head.follow()
		if err == nil && probe {
			if err = vfs.StillAt(c.FS, head.path, head.file); errors.Is(err, fs.ErrNotExist) {
				err = head.blame(errMissing) // which means nothing if it was folded
			}
		}
		if err == nil && !head.journal.sealed || err != nil && !c.noteLocked(err) {
			return err
		}
	}
	return c.loadLocked()
}

func (l *layer) follow() error { return l.guard(func(l *layer) error { return l.journal.follow() }) }

// loadLocked publishes the layers that are on disk now, less any that damage
// takes. It takes no file lock and changes no file.
func (c *core) loadLocked() error {
	c.head = nil
	raw, err := c.readManifest()
	for err == nil {
		var s stack
		if s, err = c.assembleLocked(raw); err != nil {
			break
		}
		if s.epoch == 0 {
			// What looks like a loss is a race with a writer if the manifest has changed.
			before := raw
			if raw, err = c.readManifest(); err != nil || !bytes.Equal(raw, before) {
				release(s.layers)
				continue
			}
		}
		if s.loss != nil {
			c.faultLocked(s.loss)
		}
		c.publishLocked(s.layers)
		if c.epoch = s.epoch; s.epoch != 0 {
			c.damaged = nil
			if len(s.layers) > 0 && s.layers[0].journal != nil && !s.layers[0].journal.sealed {
				c.head = s.layers[0]
			}
		}
		return nil
	}
	return err
}

func (c *core) assembleLocked(raw []byte) (stack, error) {
	if raw == nil {
		return c.adoptLocked()
	}
	m, err := decodeManifest(raw)
	switch {
	case errors.Is(err, ErrNewer):
		return stack{}, fmt.Errorf("%s: %w", c.dir, err)
	case err != nil:
		return stack{loss: &damage{path: c.path(manifestName), cause: err}}, nil
	case m.fingerprint != c.schema.Fingerprint:
		return stack{loss: fmt.Errorf("%s: %w", c.dir, ErrSchema)}, nil
	}
	var layers []*layer
	for i, e := range m.entries {
		l, err := c.openLocked(e)
		if err == nil && i > 0 && l.journal != nil && !l.journal.sealed {
			release([]*layer{l})
			err = l.blame(errMalformed)
		}
		switch {
		case err == nil:
			layers = append(layers, l)
		case !errors.Is(err, ErrDamaged):
			release(layers)
			return stack{}, err
		case c.allOrNone:
			release(layers)
			return stack{loss: err}, nil
		default:
			return stack{layers: layers, loss: err}, nil
		}
	}
	return stack{layers: layers, epoch: m.epoch}, nil
}

// openLocked returns a reference to e's layer, up to date.
func (c *core) openLocked(e entry) (*layer, error) {
	if err := c.damaged[e.id]; err != nil {
		return nil, err
	}
	i := slices.IndexFunc(c.disk, func(l *layer) bool { return l.entry == e })
	var err error
	switch {
	case i < 0 && e.kind != kindJournal:
		return c.openRun(e)
	case e.kind != kindJournal:
		err = c.disk[i].check()
	case i < 0 || c.disk[i].journal.readOnly != nil:
		return c.openJournal(e)
	default:
		err = c.disk[i].follow()
	}
	if err != nil {
		return nil, err
	}
	return retain(c.disk[i : i+1])[0], nil
}

// adoptedID is the id of a base that no manifest listed when it was found.
const adoptedID = 1

// adoptLocked deals with a missing manifest. A base on its own is a whole
// store, unless there is a sign that newer layers have been lost.
func (c *core) adoptLocked() (stack, error) {
	files, err := c.FS.ReadDir(c.dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return stack{}, err
	}
	if slices.ContainsFunc(files, func(f fs.DirEntry) bool { return isLayerName(f.Name()) }) {
		return stack{loss: &damage{path: c.path(manifestName), cause: errMissing}}, nil
	}
	if c.epoch != 0 {
		c.noteLocked(&damage{adoptedID, c.dir, errDeleted})
	}
	if loss := c.damaged[adoptedID]; loss != nil || c.base == "" {
		return stack{loss: loss}, nil
	}
	switch l, err := c.mapRun(entry{kind: kindBottom, id: adoptedID}, c.base); {
	case err == nil:
		return stack{layers: []*layer{l}}, nil
	case errors.Is(err, errMissing):
		return stack{}, nil
	case errors.Is(err, ErrDamaged):
		return stack{loss: err}, nil
	default:
		return stack{}, err
	}
}

func isLayerName(name string) bool {
	return strings.HasSuffix(name, journalSuffix) || strings.HasSuffix(name, runSuffix)
}

// maxReplay is how many bytes of journal an opener leaves for the next one to
// replay. Only a busy or killed process leaves more.
const maxReplay = 2 * minJournal

// open catches up, and schedules a fold if that took much replaying.
func (c *core) open() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	first := len(c.disk) == 0
	if err := c.catchUpLocked(true); err != nil {
		return err
	}
	replayed := 0
	for _, l := range c.disk {
		if l.journal != nil {
			replayed += l.journal.end
		}
	}
	if first && replayed > maxReplay && !c.readOnly {
		c.scheduleLocked(foldLightly)
	}
	return nil
}
