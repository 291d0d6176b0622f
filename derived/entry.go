package derived

import (
	"io/fs"
	"maps"
	"math"

	"github.com/larder/larder/derived/internal/blobs"
	"github.com/larder/larder/derived/internal/catalog"
	"github.com/larder/larder/derived/internal/platform"
)

// objectOf returns the user's description of r, which shares nothing with it.
func objectOf(r *catalog.Record) Object {
	o := bareObjectOf(r)
	o.Attrs = maps.Clone(r.Attrs)
	return o
}

// bareObjectOf leaves out the attributes.
func bareObjectOf(r *catalog.Record) Object {
	o := Object{
		ID: ID(r.ID), Name: r.Name, Size: r.Size, Digest: r.Digest,
		Mode: r.Mode, ModTime: r.ModTime, Saved: r.Saved, Accessed: r.Accessed(),
	}
	if len(r.Version) > 0 {
		o.Version = &Version{narrow(r.Version[0]), narrow(r.Version[1])}
	}
	return o
}

// blobOf returns what the catalog says of e's content, in the terms of package blobs.
func blobOf(e *catalog.Entry) blobs.Blob {
	return blobs.Blob{
		Sum:  blobs.Sum{Size: e.Size, Digest: e.Digest, Checksum: blobs.Checksum(e.Blob.Checksum)},
		File: blobs.File(e.Blob.File), Compressed: e.Storage == catalog.Compressed,
		StoredSize: e.Blob.Size, Stamp: platform.Stamp(e.Blob.Stamp),
	}
}

// narrow returns the int nearest to n.
func narrow(n int64) int { return int(min(max(n, math.MinInt), math.MaxInt)) }

func isExecutable(mode fs.FileMode) bool { return mode.IsRegular() && mode&0o111 != 0 }
