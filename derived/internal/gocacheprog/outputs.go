package gocacheprog

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"io"
	"math"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/larder/larder/derived"
	"github.com/larder/larder/derived/internal/stall"
	"github.com/larder/larder/internal/warn"
)

// marker tells the go command's objects from others, and versions their layout.
const marker = "gocacheprog"

var attrs = derived.Attrs{marker: "1"}

func objectName(req request) string {
	return string(hex.AppendEncode(append(make([]byte, 0, 3+2*sha256.Size), "go/"...), req.ActionID))
}

// outputs answers the gets and puts of one go command.
type outputs struct {
	cache      *derived.Cache // nil if it could not be opened
	spool      *spool
	dir, alias string // the cache's folder, and how responses name it
	warn       *warn.Logger

	mu     sync.Mutex
	leases []*derived.Handle
}

func (o *outputs) get(ctx context.Context, req request) response {
	if o.cache == nil {
		return response{ID: req.ID, Miss: true}
	}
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
	if h.Size > 0 { // a third of all outputs are empty, and so no archives: they can take the shorter way
		path = o.aliased(path)
	}
	return response{ID: req.ID, OutputID: h.Digest[:], Size: h.Size, Time: h.ModTime, DiskPath: path}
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
	if o.cache == nil {
		return d.keep()
	}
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

// savePatience is how long a save waits for a holder of the cache's lock who gets nothing done, and may
// have been stopped. Later saves do not wait for that holder again. A slow disk costs no output.
const savePatience = 3 * time.Second

// A sizedReader tells a save how much room to make on a full disk.
type sizedReader struct {
	io.Reader
	size int64
}

func (r sizedReader) Len() int { return int(min(r.size, math.MaxInt)) }

func (o *outputs) save(ctx context.Context, req request, d *draft) (string, error) {
	// Evicting by the marker makes a second put of an action replace the first.
	opts := derived.SaveOptions{Attrs: attrs, EvictBy: marker}
	object, err := o.cache.Save(stall.WithPatience(ctx, savePatience), objectName(req), sizedReader{d.reader(), d.size()}, opts)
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
	if rest, ok := strings.CutPrefix(path, o.dir); ok && o.alias != o.dir && rest != "" && rest[0] == filepath.Separator {
		return o.alias + rest
	}
	return path
}

// shrink evicts what only the build's leases have kept in the cache. It runs
// after the last get and put.
func (o *outputs) shrink() error {
	if len(o.leases) == 0 {
		return nil
	}
	limits, err := o.cache.Limits()
	if stats := o.cache.Stats(); err != nil || stats.Bytes <= limits.Bytes && stats.Objects <= int64(limits.Total) {
		return err
	}
	return Briefly(func() error {
		for _, h := range o.leases {
			_ = h.Close() // it cannot fail
		}
		return o.cache.SetLimits(derived.Limits{})
	})
}
