package runner

import (
	"context"
	"slices"
	"strings"

	"github.com/larder/larder/derived/cmd/larder/internal/inputs"
	"github.com/larder/larder/derived/cmd/larder/internal/key"
)

// A manifest names what a run has shown its result to depend on, beyond the base key.
type manifest struct {
	reported []string // the inputs in the depfile

	// partial are the outputs in which the command left something as it was, and written are the
	// paths in them that it did write. The result has only those, and holds only where the rest is
	// the same. So a hit neither undoes an edit beside generated files, nor spreads a stale file.
	partial, written []string

	// updated are the output files that the command read before it wrote them, as "ar r" does.
	updated []string

	// tied means that the result holds the checkout's path, and would be wrong in another.
	tied bool
}

// encode returns the manifest as key material without values, which is how it is stored.
func (m manifest) encode() (stored key.Material) {
	add := func(kind key.Kind, names []string) {
		for _, name := range names {
			stored = stored.Add(kind, name, "")
		}
	}
	add(key.Reported, m.reported)
	add(key.Partial, m.partial)
	add(key.Written, m.written)
	add(key.Updated, m.updated)
	if m.tied {
		stored = stored.Add(key.Checkout, "", "")
	}
	return stored
}

// manifestIn reads a stored manifest, or finds the one that a result's key was made with.
func manifestIn(m key.Material) manifest {
	return manifest{
		reported: m.Names(key.Reported), partial: m.Names(key.Partial), written: m.Names(key.Written),
		updated: m.Names(key.Updated), tied: m.Names(key.Checkout) != nil,
	}
}

// mayHaveManifests reports whether a manifest could apply.
func (t *task) mayHaveManifests() bool {
	return t.Depfile != "" || len(t.outputs) > 0 || t.namesCheckout
}

// A candidate is a manifest applied to the files as they are now.
type candidate struct {
	manifest     manifest
	manifestName string // in the store, or "" if there is no manifest
	reported     inputs.Snapshot
	kept         []inputs.File // in the partial outputs, and not written

	material key.Material
	key      string
}

// resolve reads what m names.
func (t *task) resolve(ctx context.Context, m manifest) (candidate, error) {
	updated, err := t.reader.Read(ctx, m.updated...)
	if err != nil {
		return candidate{}, err
	}
	return t.resolveWith(ctx, m, updated.Files)
}

// resolveWith is resolve for a caller that has read the updated files, which it must do before the command runs.
func (t *task) resolveWith(ctx context.Context, m manifest, updated []inputs.File) (c candidate, err error) {
	c.manifest = m
	c.reported, err = t.reader.Read(ctx, m.reported...)
	if err != nil {
		return c, err
	}
	c.kept, err = t.readKept(ctx, m)
	if err != nil {
		return c, err
	}
	c.material = t.materialWith(m, c.reported.Files, c.kept, updated)
	c.key = c.material.Key()
	return c, nil
}

func (t *task) readKept(ctx context.Context, m manifest) ([]inputs.File, error) {
	all, err := t.reader.Read(ctx, m.partial...)
	written := make(map[string]bool, len(m.written))
	for _, path := range m.written {
		written[path] = true
	}
	return slices.DeleteFunc(all.Files, func(f inputs.File) bool {
		for end := len(f.Path); end > 0; end = strings.LastIndexByte(f.Path[:end], '/') {
			if written[f.Path[:end]] {
				return true
			}
		}
		return false
	}), err
}

// materialWith returns the material of a result's key.
func (t *task) materialWith(m manifest, reported, kept, updated []inputs.File) key.Material {
	material := slices.Clip(t.material).AddFiles(key.Reported, reported).AddFiles(key.Kept, kept).AddFiles(key.Updated, updated)
	material = append(material, manifest{partial: m.partial, written: m.written}.encode()...)
	if m.tied {
		material = material.Add(key.Checkout, "", strings.Join(t.checkout.Dirs(), "\x00"))
	}
	return material
}
