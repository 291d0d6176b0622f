package store

import (
	"errors"
	"io/fs"
	"maps"
	"os"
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
// neither synced nor needed, so a failure does no harm.
func (f *folder) writeSpare(m manifest.Manifest, added []*newRun) {
	data, err := vfs.ReadFile(f.fs, f.path(spareName))
	if err != nil && !errors.Is(err, fs.ErrNotExist) && added == nil {
		return // rather than lose the parities
	}
	spare := manifest.DecodeSpare(data)
	spare.Origin, spare.Manifest = f.origin(), m.Encode()
	for _, run := range added {
		spare.Parities[run.ID] = run.parity
	}
	maps.DeleteFunc(spare.Parities, func(id uint64, _ manifest.Parity) bool {
		return !slices.ContainsFunc(m.Entries, func(e manifest.Entry) bool { return e.ID == id })
	})
	f.overwrite(spareName, spare.Encode())
}

// overwrite gives a file new content in place, as far as it can. That is quicker than
// replacing it, and needs no space for a second copy.
func (f *folder) overwrite(name string, data []byte) {
	file, err := f.fs.OpenFile(f.path(name), os.O_WRONLY, 0)
	if err != nil {
		_ = f.create(f.path(name), func(file vfs.File) error {
			_, err := file.Write(data)
			return err
		})
		return
	}
	_, err = file.Write(data)
	if err == nil {
		_ = file.Truncate(int64(len(data)))
	}
	_ = file.Close()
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
