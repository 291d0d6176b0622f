package runner

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/larder/larder/derived"
	"github.com/larder/larder/derived/cmd/larder/internal/inputs"
	"github.com/larder/larder/derived/cmd/larder/internal/process"
	"github.com/larder/larder/derived/cmd/larder/internal/result"
	"github.com/larder/larder/derived/cmd/larder/internal/shortcut"
	"github.com/larder/larder/derived/cmd/larder/internal/stamp"
	"github.com/larder/larder/derived/internal/tempname"
	"github.com/larder/larder/internal/crc32c"
	"github.com/larder/larder/internal/vfs"
)

// Shortcuts lie outside the cache's limit. They may take a sixteenth as much, and at most
// this, which is enough for some 20,000 C files. Beyond that they are all dropped.
const maxShortcutBytes = 256 << 20

// maxShortcutLog bounds the printed text, which a shortcut has a copy of.
const maxShortcutLog = 64 << 10

// commandVariables can change what larder makes of a command line.
var commandVariables = []string{"PATH", "HOME", "XDG_CACHE_HOME", "LARDER_DIR", "LARDER_REMOTE"}

// errNoShortcut means that a result is not of the plain kind that a shortcut can restore.
var errNoShortcut = errors.New("no shortcut")

// leaveShortcut lets the next call with the same command line get the result in h without
// package runner. It does nothing unless stamps can vouch for every input.
func leaveShortcut(opts Options, t *task, declared snapshot, c candidate, h *derived.Handle) {
	if h.Size > quickRestore || t.mayReadOutputs() || declared.stdin != "" || len(c.manifest.partial)+len(c.manifest.updated) > 0 {
		return
	}
	s := shortcut.Shortcut{Variables: slices.Concat(commandVariables, t.variables())}
	if addChecks(&s, t, declared.executable, declared.responseFiles, declared.inputs, c.reported) != nil || addResult(&s, t, h) != nil {
		return
	}
	limits, err := opts.Cache.Limits()
	if err != nil {
		return
	}
	if limits.MaxAge > 0 {
		// A shortcut's hits are recorded late, so now and then one has to be recorded in time.
		s.Expires = time.Now().Add(limits.MaxAge / 4).Unix()
	}
	note := memo{dir: t.checkout.Dir(), name: t.Name, key: c.key, manifestName: c.manifestName, material: c.material}
	_ = writeShortcut(opts.Call, opts.Call.Encode(s, note.encode()), min(limits.Bytes/16, maxShortcutBytes)) // the next hit is slower
}

func addChecks(s *shortcut.Shortcut, t *task, snapshots ...inputs.Snapshot) error {
	if len(t.linkedSystemDirs()) > 0 {
		return errNoShortcut
	}
	_, notResponseFiles := t.responseFiles()
	for _, path := range append(process.PassedOver(t.Args[0], t.executable), notResponseFiles...) {
		absent := stamp.Check{Path: path}
		if !absent.Holds() {
			return errNoShortcut
		}
		s.Checks = append(s.Checks, absent)
	}
	for _, snapshot := range snapshots {
		checks, ok := snapshot.Checks()
		if !ok {
			return errNoShortcut
		}
		s.Checks = append(s.Checks, checks...)
	}
	return nil
}

// addResult says where the outputs are in the cache's own file. That file goes with the object, and so does the shortcut's use.
func addResult(s *shortcut.Shortcut, t *task, h *derived.Handle) (err error) {
	s.Blob, err = h.Path()
	if err != nil {
		return err
	}
	info, err := stamp.Stat(s.Blob)
	if err != nil {
		return err
	}
	s.Checks = append(s.Checks, stamp.Check{Path: s.Blob, Stamp: info.Stamp})
	data, err := vfs.ReadFile(vfs.OS, s.Blob)
	if err != nil {
		return err
	}
	if digest, _, _ := inputs.Sum(bytes.NewReader(data)); digest != h.Digest {
		return derived.ErrCorrupt
	}
	r, err := result.NewReader(bytes.NewReader(data), h.Size)
	if err != nil || t.mustMoveDepfile(r.Dirs) {
		return errNoShortcut
	}
	s.IgnoresStdin = r.IgnoresStdin
	var log process.Log
	defer log.Close()
	err = r.Read(func(e result.Entry) error {
		content, err := io.ReadAll(e.Content)
		if err != nil || !e.Mode.IsRegular() || e.Linked {
			return errNoShortcut
		}
		s.Files = append(s.Files, shortcut.File{Path: e.Path, Perm: e.Mode, Offset: e.Offset, Size: e.Size, Checksum: crc32c.Checksum(content)})
		return nil
	}, &log)
	if err != nil || log.Size() > maxShortcutLog {
		return errNoShortcut
	}
	return log.Replay(textCollector{s, false}, textCollector{s, true})
}

type textCollector struct {
	s      *shortcut.Shortcut
	stderr bool
}

func (c textCollector) Write(p []byte) (int, error) {
	c.s.Text = append(c.s.Text, shortcut.Text{Stderr: c.stderr, Text: string(p)})
	return len(p), nil
}

func writeShortcut(call shortcut.Call, content []byte, room int64) error {
	dir, size := shortcut.Folder(call.Cache), spaceFor(int64(len(content)))
	// Root must leave no file of its own in a user's cache, and could not follow one of the user's.
	if vfs.InheritOwner(vfs.OS, dir) != vfs.OS || size > room/4 {
		return errNoShortcut
	}
	// The folder is measured each time that about an eighth of its room has been written.
	if rand.Int64N(room/8) < size && folderSpace(dir) > room {
		RemoveShortcuts(call.Cache)
	}
	temp := filepath.Join(dir, tempname.New())
	defer func() { _ = vfs.OS.Remove(temp) }()
	if err := vfs.InFolder(vfs.OS, dir, func() error { return vfs.WriteFile(vfs.OS, temp, content, 0o600) }); err != nil {
		return err
	}
	hits, err := vfs.OS.OpenFile(filepath.Join(dir, shortcut.HitLog), os.O_WRONLY|os.O_CREATE, 0o666)
	if err != nil {
		return err
	}
	return errors.Join(hits.Close(), vfs.OS.Rename(temp, filepath.Join(dir, call.ID)))
}

// spaceFor rounds a file's size up to whole blocks.
func spaceFor(size int64) int64 { return (size + 4095) &^ 4095 }

func folderSpace(dir string) (space int64) {
	names, _ := vfs.Names(vfs.OS, dir)
	for _, name := range names {
		info, _ := stamp.Lstat(filepath.Join(dir, name))
		space += spaceFor(info.Size)
	}
	return space
}

// RemoveShortcuts makes every run in the cache at dir go the long way once. It keeps the hits that are yet to be counted.
func RemoveShortcuts(dir string) {
	dir = shortcut.Folder(dir)
	names, _ := vfs.Names(vfs.OS, dir)
	for _, name := range names {
		if name != shortcut.HitLog {
			_ = vfs.OS.Remove(filepath.Join(dir, name)) // one that stays is still right
		}
	}
}

// A memo is what a shortcut keeps for [CountHits].
type memo struct {
	dir, name, key, manifestName string
	material                     []byte
}

func (m memo) encode() []byte {
	return append([]byte(strings.Join([]string{m.dir, m.name, m.key, m.manifestName, ""}, "\x00")), m.material...)
}

func decodeMemo(data []byte) (m memo, ok bool) {
	fields := bytes.SplitN(data, []byte{0}, 5)
	if len(fields) < 5 {
		return m, false
	}
	return memo{string(fields[0]), string(fields[1]), string(fields[2]), string(fields[3]), fields[4]}, true
}
