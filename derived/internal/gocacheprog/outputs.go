package gocacheprog

import (
	"bytes"
	"context"
	"encoding/hex"
	"errors"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/larder/larder/derived"
	"github.com/larder/larder/internal/warn"
)

// marker tells the go command's objects from others, and versions their layout.
const marker = "gocacheprog"

var attrs = derived.Attrs{marker: "1"}

func objectName(req request) string { return "go/" + hex.EncodeToString(req.ActionID) }

// outputs answers the gets and puts of one go command.
type outputs struct {
	cache      *derived.Cache
	spool      *spool
	dir, alias string // the cache's folder, and how responses name it
	warn       *warn.Logger

	mu      sync.Mutex
	leases  []*derived.Handle
	stuckAt time.Time // when a save last ran out of time
}

func (o *outputs) get(ctx context.Context, req request) response {
	h, err := o.cache.Get(ctx, objectName(req), attrs)
	var path string
	if err == nil {
		path, err = o.handOut(h)
	}
	if err != nil {
		// The cache has already warned of damage.
		if !errors.Is(err, derived.ErrNotFound) && !errors.Is(err, derived.ErrCorrupt) && ctx.Err() == nil {
			o.warn.Once("cannot read a cached output; it will be built again", err)
		}
		return response{ID: req.ID, Miss: true}
	}
	return response{ID: req.ID, OutputID: h.Digest[:], Size: h.Size, Time: h.ModTime, DiskPath: o.aliased(path)}
}

func (o *outputs) put(ctx context.Context, req request, d *draft) response {
	path, err := "", d.err
	if err == nil {
		path, err = o.saveOrSpool(ctx, req, d)
	}
	if err != nil {
		o.warn.Once("cannot write an output", err)
		return response{ID: req.ID, Err: "larder: " + err.Error()}
	}
	return response{ID: req.ID, DiskPath: o.aliased(path)}
}

func (o *outputs) saveOrSpool(ctx context.Context, req request, d *draft) (string, error) {
	path, err := o.save(ctx, req, d)
	switch {
	case err == nil:
		return path, nil
	case errors.Is(err, derived.ErrNotFound): // evicted before it could be leased
	case errors.Is(err, derived.ErrTooLarge):
		o.warn.Once("an output is larger than the cache's limit and was not kept", err)
	default:
		o.warn.Once("cannot keep an output", err)
	}
	return d.keep()
}

func (o *outputs) save(ctx context.Context, req request, d *draft) (string, error) {
	object, err := o.saveInTime(ctx, objectName(req), d)
	if err != nil {
		return "", err
	}
	// A get could not answer with the same ID. The go command never does this, so
	// hashing each output a second time, to know it beforehand, would be a waste.
	if !bytes.Equal(req.OutputID, object.Digest[:]) {
		return "", errors.Join(errors.New("its OutputID is not the SHA-256 of its body"), o.cache.Remove(object.ID))
	}
	h, err := o.cache.Open(object.ID)
	if err != nil {
		return "", err
	}
	return o.handOut(h)
}

// A save waits while another process has the cache's lock, and that process may
// have been stopped. So it is allowed saveTimeout and a second more for every
// saveRate bytes. After one has run out of time, none is tried for stuckPause.
const (
	saveTimeout = 3 * time.Second
	saveRate    = 4 << 20
	stuckPause  = 30 * time.Second
)

var errStuck = errors.New("the cache is locked by another process, or its disk is very slow")

func (o *outputs) saveInTime(ctx context.Context, name string, d *draft) (derived.Object, error) {
	o.mu.Lock()
	stuck := time.Since(o.stuckAt) < stuckPause
	o.mu.Unlock()
	if stuck {
		return derived.Object{}, errStuck
	}
	ctx, cancel := context.WithTimeout(ctx, saveTimeout+time.Duration(d.size()/saveRate)*time.Second)
	defer cancel()
	// Evicting by the marker makes a second put of an action replace the first.
	object, err := o.cache.Save(ctx, name, d.reader(), derived.SaveOptions{Attrs: attrs, EvictBy: marker})
	if errors.Is(err, context.DeadlineExceeded) {
		o.mu.Lock()
		defer o.mu.Unlock()
		o.stuckAt = time.Now()
		return object, errStuck
	}
	return object, err
}

// handOut takes over h and returns the path of its content.
func (o *outputs) handOut(h *derived.Handle) (string, error) {
	path, err := h.Path()
	if err != nil {
		return "", errors.Join(err, h.Close())
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	o.leases = append(o.leases, h)
	return path, nil
}

// aliased returns a path in the cache's folder as responses give it.
func (o *outputs) aliased(path string) string {
	if rest, ok := strings.CutPrefix(path, o.dir+string(filepath.Separator)); ok {
		return o.alias + string(filepath.Separator) + rest
	}
	return path
}

// shrink evicts what only the build's leases have kept in the cache. It runs
// after the last get and put.
func (o *outputs) shrink() error {
	if len(o.leases) == 0 || !o.stuckAt.IsZero() {
		return nil
	}
	limits, err := o.cache.Limits()
	if stats := o.cache.Stats(); err != nil || stats.Bytes <= limits.Bytes && stats.Objects <= int64(limits.Total) {
		return err
	}
	for _, h := range o.leases {
		if err := h.Close(); err != nil {
			return err
		}
	}
	return o.cache.SetLimits(derived.Limits{})
}
