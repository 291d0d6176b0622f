package store

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"sync"

	"github.com/larder/larder/internal/vfs"
)

// Every file begins with four letters and its version as a big-endian uint32.
// All other numbers are little-endian.
const (
	headerSize     = 8
	runHeader      = "MTAC\x00\x00\x00\x01"
	journalHeader  = "MTAJ\x00\x00\x00\x01"
	manifestHeader = "MTAM\x00\x00\x00\x01"
)

const (
	manifestName  = "manifest"
	journalSuffix = ".journal"
	runSuffix     = ".run"
	tempSuffix    = ".tmp"
)

var (
	le         = binary.LittleEndian
	castagnoli = sync.OnceValue(func() *crc32.Table { return crc32.MakeTable(crc32.Castagnoli) })
)

func checkHeader(data []byte, want string) error {
	switch got := data[:headerSize]; {
	case string(got) == want:
		return nil
	case string(got[:4]) == want[:4] && string(got) > want:
		return ErrNewer
	}
	return errHeader
}

type layerKind byte

const (
	kindJournal layerKind = 'J'
	kindRun     layerKind = 'R'
	kindBottom  layerKind = 'B'
)

// An entry is a layer as the manifest lists it.
type entry struct {
	kind layerKind
	id   uint64
	size uint64
	tail uint64 // the file's last eight bytes, which identify its content
}

// newID returns a random number whose last byte on disk is not zero.
func newID() uint64 { return rand.Uint64() | 1<<63 }

func (e entry) name() string {
	if e.kind == kindJournal {
		return fmt.Sprintf("%016x%s", e.id, journalSuffix)
	}
	return fmt.Sprintf("%016x%s", e.id, runSuffix)
}

func entriesOf(layers []*layer) []entry {
	entries := make([]entry, len(layers))
	for i, l := range layers {
		entries[i] = l.entry
	}
	return entries
}

// A manifest is stored as
//
//	header(8) fingerprint(16) epoch(8) { kind(1) id(8) size(8) tail(8) } crc(4)
type manifest struct {
	fingerprint [16]byte
	epoch       uint64  // changes whenever content is dropped
	entries     []entry // newest first
}

const (
	manifestPrefix  = headerSize + 16 + 8
	entrySize       = 25
	maxManifestSize = 1 << 20
)

func (m manifest) encode() []byte {
	data := append([]byte(manifestHeader), m.fingerprint[:]...)
	data = le.AppendUint64(data, m.epoch)
	for _, e := range m.entries {
		data = append(data, byte(e.kind))
		data = le.AppendUint64(le.AppendUint64(le.AppendUint64(data, e.id), e.size), e.tail)
	}
	return withChecksum(data)
}

func withChecksum(data []byte) []byte {
	return le.AppendUint32(data, crc32.Checksum(data, castagnoli()))
}

func decodeManifest(data []byte) (m manifest, err error) {
	end := len(data) - crc32.Size
	if end < headerSize || crc32.Checksum(data[:end], castagnoli()) != le.Uint32(data[end:]) {
		return m, errChecksum
	}
	if err := checkHeader(data, manifestHeader); err != nil {
		return m, err
	}
	if end < manifestPrefix || (end-manifestPrefix)%entrySize != 0 {
		return m, errMalformed
	}
	m.fingerprint, m.epoch = [16]byte(data[headerSize:]), le.Uint64(data[manifestPrefix-8:])
	above := kindJournal
	for rest := data[manifestPrefix:end]; len(rest) > 0; rest = rest[entrySize:] {
		e := entry{layerKind(rest[0]), le.Uint64(rest[1:]), le.Uint64(rest[9:]), le.Uint64(rest[17:])}
		inOrder := e.kind == kindJournal && above == kindJournal ||
			(e.kind == kindRun || e.kind == kindBottom) && above != kindBottom
		if !inOrder {
			return m, errMalformed
		}
		m.entries, above = append(m.entries, e), e.kind
	}
	return m, nil
}

// readManifest returns nil if there is no manifest, and otherwise never does.
func (c *config) readManifest() ([]byte, error) {
	f, err := vfs.Open(c.FS, c.path(manifestName))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	defer func() { _ = f.Close() }()
	return io.ReadAll(io.LimitReader(f, maxManifestSize))
}

// writeManifest needs the "lock" file held.
func (c *config) writeManifest(epoch uint64, entries []entry) error {
	next := c.path(manifestName + ".new")
	err := c.create(next, func(f vfs.File) error {
		_, err := f.Write(manifest{c.schema.Fingerprint, epoch, entries}.encode())
		return err
	})
	if err != nil {
		return err
	}
	return c.FS.Rename(next, c.path(manifestName))
}

// create makes a file that nobody else uses yet, or leaves none.
func (c *config) create(path string, fill func(vfs.File) error) error {
	f, err := c.FS.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_TRUNC, 0o666)
	if err != nil {
		return err
	}
	if err = errors.Join(fill(f), f.Close()); err != nil {
		_ = c.FS.Remove(path) // or else a later sweep does
	}
	return err
}
