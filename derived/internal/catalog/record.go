package catalog

import (
	"io/fs"
	"time"

	"github.com/larder/larder/derived/internal/session"
)

// MaxAttrs bounds the attributes of an object, since each has its own keys in the index.
const MaxAttrs = 1024

// An ID names an object. IDs sort in the order of saving.
type ID [16]byte

func (id *ID) code(c *coder) { c.array(id[:]) }

// Storage says how content is kept on disk.
type Storage uint8

// The values are those of the format.
const (
	Complete Storage = iota
	Compressed
)

// A Record describes an object. [Tx.Add] sets ID, Saved and Storage.
//
// Unless it is removed, it is in the queue of each of its groups and counts there. A removed
// record exists only while it is leased, to keep its blob.
type Record struct {
	ID      ID
	Name    string
	Attrs   map[string]string // may be shared with other records, so it must not be changed
	Version []int64           // generation and revision, or empty
	Size    int64
	Digest  [32]byte
	Mode    fs.FileMode
	ModTime time.Time
	Saved   time.Time
	EvictBy string
	Storage Storage // with Digest, the key of its blob

	// Times are those of a tree's entries. They can be large, so they are stored under a key of
	// their own, and a record that is read back has none: see [View.Times].
	Times []byte

	status status
	usage  // stored under a key of its own
}

type status uint8

const (
	current status = iota
	superseded
	removed
)

func (r *Record) code(c *coder) {
	c.array(r.ID[:])
	c.string(&r.Name)
	c.attrs(&r.Attrs)
	codeList(c, &r.Version, codeNumber[int64])
	codeNumber(c, &r.Size)
	c.array(r.Digest[:])
	codeNumber(c, &r.Mode)
	c.time(&r.ModTime)
	c.time(&r.Saved)
	c.string(&r.EvictBy)
	codeNumber(c, &r.Storage)
	codeNumber(c, &r.status)
	if r.Size < 0 || r.Mode&^(fs.ModeDir|fs.ModePerm) != 0 || len(r.Version) != 0 && len(r.Version) != 2 {
		c.fail()
	}
}

// Accessed returns the time of the object's last access.
func (r *Record) Accessed() time.Time { return time.Unix(0, r.usedAt) }

// SetSaved gives its times to a record that no index will have.
func (r *Record) SetSaved(t time.Time) { r.Saved, r.usedAt = time.Unix(0, t.UnixNano()), t.UnixNano() }

// Slot returns the slot of the object's name and attributes.
func (r *Record) Slot() Slot { return SlotOf(r.Name, r.Attrs) }

func (r *Record) key() []byte { return key(tableObjects, r.ID[:]) }

func (r *Record) blobKey() []byte { return blobKey(r.Digest, r.Storage) }

// A usage is the part of a record that accesses and leases change.
type usage struct {
	tick      uint64       // of the last access
	usedAt    int64        // its time, in Unix nanoseconds
	lag       uint64       // how many ticks before that the object stands in its queues; below maxLag
	holders   []session.ID // who has a lease; some may have left or died since
	keepUntil int64        // Unix nanoseconds before which the object's file must not be deleted
}

func (u *usage) code(c *coder) {
	codeNumber(c, &u.tick)
	codeNumber(c, &u.usedAt)
	codeNumber(c, &u.lag)
	codeList(c, &u.holders, codeNumber[session.ID])
	codeNumber(c, &u.keepUntil)
}

// A File names a file of content. An index never gives out a number twice, and the epoch keeps its
// files apart from those of an index that was lost.
type File struct{ Epoch, Number uint64 }

// A Blob describes content on disk, which all objects with that content share.
type Blob struct {
	File     File
	Size     int64  // as stored
	Checksum uint64 // of the plain content

	// Stamp is the file's when it was last known to be right, or zero if it is known to be wrong.
	Stamp uint64

	refs      int64 // records that name it
	keepUntil int64 // the latest of its former records'
}

// code leaves out the epoch, which is the index's.
func (b *Blob) code(c *coder) {
	high, low := uint32(b.Checksum>>32), uint32(b.Checksum)
	codeNumber(c, &b.File.Number)
	codeNumber(c, &b.Size)
	codeNumber(c, &high)
	codeNumber(c, &low)
	codeNumber(c, &b.refs)
	codeNumber(c, &b.keepUntil)
	codeNumber(c, &b.Stamp)
	b.Checksum = uint64(high)<<32 | uint64(low)
}

// Shared reports whether several objects have this content.
func (b *Blob) Shared() bool { return b.refs > 1 }

// An Entry is an object with its blob: all that it takes to read the object without the catalog.
type Entry struct {
	Record
	Blob Blob
}
