package store

import (
	"errors"
	"io/fs"
	"maps"
	"slices"

	"github.com/larder/larder/internal/store/manifest"
	"github.com/larder/larder/internal/vfs"
)

// readSpare returns what can be read of the spare, which may be nothing.
func (f *folder) readSpare() manifest.Spare {
	data, _ := vfs.ReadFile(f.fs, f.path(spareName))
	return manifest.DecodeSpare(data)
}

// writeSpare follows a new manifest, under the "lock" file. It keeps the parity
// of the runs that are still listed, and adds that of new ones. The spare is
// neither synced nor needed, so a failure only leaves an old one.
func (f *folder) writeSpare(m manifest.Manifest, added []*newRun) {
	data, err := vfs.ReadFile(f.fs, f.path(spareName))
	if err != nil && !errors.Is(err, fs.ErrNotExist) && added == nil {
		return // rather than lose the parities
	}
	spare := manifest.DecodeSpare(data)
	spare.Manifest = m.Encode()
	for _, run := range added {
		spare.Parities[run.ID] = run.parity
	}
	maps.DeleteFunc(spare.Parities, func(id uint64, _ manifest.Parity) bool {
		return !slices.ContainsFunc(m.Entries, func(e manifest.Entry) bool { return e.ID == id })
	})
	_ = f.replace(spareName, func(file vfs.File) error {
		_, err := file.Write(spare.Encode())
		return err
	})
}

// spareManifest returns the spare's copy of the manifest, unless files has a
// layer that it does not list, which means that it is out of date.
func (f *folder) spareManifest(files []fs.DirEntry) (m manifest.Manifest, ok bool) {
	m, err := manifest.Decode(f.readSpare().Manifest)
	unlisted := slices.ContainsFunc(files, func(file fs.DirEntry) bool {
		return manifest.IsLayerName(file.Name()) && manifest.IndexOf(m.Entries, file.Name()) < 0
	})
	return m, err == nil && !unlisted && m.Fingerprint == f.schema.Fingerprint
}
