package derived

import (
	"io/fs"
	"maps"
	"time"

	"github.com/larder/larder/derived/internal/platform"
)

// The state is the one entry that describes the whole index. Without it the index is new or lost.
type state struct {
	epoch    uint64 // random; names the folder of this index's files
	nextFile uint64
	limits   limits

	// Long work is done in steps, which any process can take over.
	trimming  trimPhase
	trimFrom  ID
	boot      uint64 // platform.Boot when last opened
	unaudited uint64 // buckets below this may hold orphans of a power loss

	stats Stats // without Hits
}

func (s *state) code(c *coder) {
	codeNumber(c, &s.epoch)
	codeNumber(c, &s.nextFile)
	s.limits.code(c)
	codeNumber(c, &s.trimming)
	c.array(s.trimFrom[:])
	codeNumber(c, &s.boot)
	codeNumber(c, &s.unaudited)
	n := &s.stats
	for _, p := range [...]*int64{
		&n.Objects, &n.Bytes, &n.Misses, &n.Saves, &n.Builds, &n.Evictions, &n.Damaged,
		&n.RemoteHits, &n.RemoteMisses, &n.RemoteUploads, &n.RemoteErrors, &n.RemoteSkipped,
	} {
		codeNumber(c, p)
	}
}

// The clock is all that a hit changes apart from a usage. Both are small, because every process
// replays the latest changes when it opens the index.
type clock struct {
	tick     uint64 // counts accesses
	lastTime int64  // of the last access, in Unix nanoseconds
	hits     int64
}

func (k *clock) code(c *coder) {
	codeNumber(c, &k.tick)
	codeNumber(c, &k.lastTime)
	codeNumber(c, &k.hits)
}

// A record is the index's entry for an object.
//
// Unless it is removed, it is in the queue of each of its groups and counts there. A removed
// record exists only while it is leased, to keep its blob.
type record struct {
	Object          // without Version and Accessed
	version []int64 // generation and revision, or empty
	evictBy string
	storage Storage // with Digest, the key of its blob
	status  status

	usage // an entry of its own
}

type status uint8

const (
	current status = iota
	superseded
	removed
)

func (r *record) code(c *coder) {
	c.array(r.ID[:])
	c.string(&r.Name)
	c.attrs(&r.Attrs)
	codeList(c, &r.version, codeNumber[int64])
	codeNumber(c, &r.Size)
	c.array(r.Digest[:])
	codeNumber(c, &r.Mode)
	c.time(&r.ModTime)
	c.time(&r.Saved)
	c.string(&r.evictBy)
	codeNumber(c, &r.storage)
	codeNumber(c, &r.status)
	if r.Size < 0 || r.Mode&^(fs.ModeDir|fs.ModePerm) != 0 || len(r.version)&^2 != 0 {
		c.fail()
	}
}

// object returns a description that shares nothing with r.
func (r *record) object() Object {
	o := r.Object
	o.Attrs, o.Accessed = maps.Clone(o.Attrs), time.Unix(0, r.usedAt)
	if len(r.version) > 0 {
		o.Version = &Version{narrow(r.version[0]), narrow(r.version[1])}
	}
	return o
}

func (r *record) slot() slot { return slotOf(r.Name, r.Attrs) }

func (r *record) key() []byte { return key(tableObjects, r.ID[:]) }

func (r *record) blobKey() []byte { return key(tableBlobs, r.Digest[:], []byte{byte(r.storage)}) }

// A usage is the part of a record that accesses and leases change.
type usage struct {
	tick      uint64      // of the last access
	usedAt    int64       // its time, in Unix nanoseconds
	lag       uint64      // how many ticks before that the object stands in its queues; below maxLag
	holders   []sessionID // who has a lease; some may have left or died since
	keepUntil int64       // Unix nanoseconds before which the object's file must not be deleted
}

func (u *usage) code(c *coder) {
	codeNumber(c, &u.tick)
	codeNumber(c, &u.usedAt)
	codeNumber(c, &u.lag)
	codeList(c, &u.holders, codeNumber[sessionID])
	codeNumber(c, &u.keepUntil)
}

// A blob is content on disk, which all objects with that content share.
type blob struct {
	file      uint64   // its number, which gives its path
	size      int64    // as stored
	checksum  checksum // of the plain content
	refs      int64    // records that name it
	keepUntil int64    // the latest of its former records'

	// stamp is the file's when it was last known to be right, or zero if it is known to be wrong.
	stamp platform.Stamp
}

func (b *blob) code(c *coder) {
	codeNumber(c, &b.file)
	codeNumber(c, &b.size)
	codeNumber(c, &b.checksum.castagnoli)
	codeNumber(c, &b.checksum.ieee)
	codeNumber(c, &b.refs)
	codeNumber(c, &b.keepUntil)
	codeNumber(c, &b.stamp)
}

// A number is a value that is one integer.
type number int64

func (n *number) code(c *coder) { codeNumber(c, n) }

// fileNumbers is the value of tableTrash.
type fileNumbers []uint64

func (f *fileNumbers) code(c *coder) { codeList(c, (*[]uint64)(f), codeNumber[uint64]) }

func (id *ID) code(c *coder) { c.array(id[:]) }
