package store

import (
	"bytes"
	"errors"
	"maps"
	"os"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/larder/larder/internal/table"
)

var anySchema = table.Schema{KeyWidth: table.Variable, ValueWidth: table.Variable}

const testID = 1<<63 | 7

func blankJournal(size int) []byte {
	data := make([]byte, size)
	copy(data, le.AppendUint64([]byte(journalHeader), markAt(firstRecord)))
	le.PutUint64(data[size-wordSize:], testID)
	return data
}

func attach(t testing.TB, data []byte) *journal {
	t.Helper()
	j, err := attachJournal(data, testID, &anySchema)
	check(t, err)
	return j
}

func setOp(key, value string) []byte { return op{key: []byte(key), value: []byte(value)}.appendTo(nil) }

func replayed(j *journal) map[string]string {
	all := map[string]string{}
	arena, spans := j.mem.order()
	for _, s := range spans {
		if o := s.op(arena); !o.dead {
			all[string(o.key)] = string(o.value)
		}
	}
	return all
}

func TestStalledWriterIsPassedOver(t *testing.T) {
	data := blankJournal(256)
	stalled, other := attach(t, data), attach(t, data)
	batch := setOp("k", "stalled")
	claim, done := stalled.frame(reserved, len(batch), nil), stalled.frame(committed, len(batch), batch)
	le.PutUint64(data[firstRecord:], claim)
	copy(data[firstRecord+wordSize:], batch[:4])

	if got := replayed(attach(t, data)); len(got) != 0 {
		t.Errorf("a reader sees %q of an unfinished record", got)
	}
	if err := other.append(setOp("k", "other"), 0); !errors.Is(err, errRaced) {
		t.Fatalf("append = %v, want errRaced", err)
	}
	check(t, other.follow())
	check(t, other.append(setOp("k", "other"), 0))

	copy(data[firstRecord+wordSize:], batch)
	if wordAt(data, firstRecord).replace(claim, done) {
		t.Error("the stalled writer committed beneath a later record")
	}
	if diff := cmp.Diff(map[string]string{"k": "other"}, replayed(attach(t, data))); diff != "" {
		t.Error(diff)
	}
}

func TestSetbacksMakeAWriterPatient(t *testing.T) {
	for setbacks, wantCommit := range map[int]bool{0: false, 7: true} {
		synctest.Test(t, func(t *testing.T) {
			data := blankJournal(256)
			slow, batch := attach(t, data), setOp("k", "slow")
			claim := slow.frame(reserved, len(batch), nil)
			le.PutUint64(data[firstRecord:], claim)
			go attach(t, data).outwait(setbacks)
			time.Sleep(10 * time.Millisecond)
			if got := wordAt(data, firstRecord).replace(claim, slow.frame(committed, len(batch), batch)); got != wantCommit {
				t.Errorf("after %d setbacks of the other writer, committed: %v", setbacks, got)
			}
			time.Sleep(time.Millisecond) // for the other to notice
		})
	}
}

func TestZeroedRecordsAreDamage(t *testing.T) {
	data := blankJournal(256)
	slow := attach(t, data)
	check(t, slow.append(setOp("k", "old"), 0))
	j := attach(t, data)
	check(t, j.append(setOp("k", "new"), 0))
	slow.raiseMark() // as if it had been stopped just before
	clear(data[slow.end:j.end])
	if _, err := attachJournal(data, testID, &anySchema); err == nil {
		t.Error("the journal passes for one that ends with the old value")
	}
}

func TestFullJournalCanBeSealed(t *testing.T) {
	data := blankJournal(firstRecord + recordSize(4) + journalSpare)
	j, late := attach(t, data), attach(t, data)
	check(t, j.append(setOp("k", "v"), 0))
	if err := j.append(setOp("l", "v"), 0); !errors.Is(err, errNoRoom) {
		t.Errorf("append = %v, want errNoRoom", err)
	}
	check(t, late.seal(0))
	if after := attach(t, data); !after.sealed || replayed(late)["k"] != "v" {
		t.Errorf("sealed %v, with %q", after.sealed, replayed(late))
	}
}

// FuzzJournal gives the replay arbitrary bytes, and also an arbitrary batch
// under a right checksum, which the fuzzer would never find by itself.
func FuzzJournal(f *testing.F) {
	seed := blankJournal(128)
	j := attach(f, seed)
	check(f, j.append(setOp("key", "value"), 0))
	check(f, j.append(op{key: []byte("key"), dead: true}.appendTo(nil), 0))
	f.Add(bytes.Clone(seed), setOp("a", "b"))
	check(f, j.seal(0))
	f.Add(seed, []byte{0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0x01, 0x02})

	f.Fuzz(func(t *testing.T, data, batch []byte) {
		framed := blankJournal(firstRecord + recordSize(len(batch)) + journalSpare)
		le.PutUint64(framed[firstRecord:], attach(t, framed).frame(committed, len(batch), batch))
		copy(framed[firstRecord+wordSize:], batch)

		for _, data := range [][]byte{append(make([]byte, 0, len(data)+64), data...), framed} {
			j, err := attachJournal(data, testID, &anySchema)
			if err != nil {
				continue
			}
			want := replayed(j)
			if j.append(setOp("added", "yes"), 0) == nil {
				want["added"] = "yes"
			}
			if got := replayed(attach(t, data)); !maps.Equal(got, want) {
				t.Errorf("replayed %q, want %q", got, want)
			}
		}
	})
}

func FuzzManifest(f *testing.F) {
	whole := manifest{epoch: 1, entries: []entry{{kindJournal, 1, 2, 1}, {kindRun, 3, 4, 5}, {kindBottom, 6, 7, 8}}}.encode()
	f.Add(whole[:len(whole)-4])
	f.Fuzz(func(t *testing.T, body []byte) {
		_, _ = decodeManifest(body)
		data := withChecksum(slices.Clip(body))
		if m, err := decodeManifest(data); err == nil && !bytes.Equal(m.encode(), data) {
			t.Errorf("%x decodes to %+v", data, m)
		}
	})
}

func TestNewerManifestIsLeftAlone(t *testing.T) {
	dir := t.TempDir()
	s := openStore(t, dir)
	newer := withChecksum([]byte("MTAM\x00\x00\x00\x02 and who knows what"))
	check(t, os.WriteFile(s.path(manifestName), newer, 0o666))
	_, openErr := Open(dir, Options{})
	for _, err := range []error{openErr, set(s, "k", "v"), s.Flush()} {
		if !errors.Is(err, ErrNewer) {
			t.Errorf("got %v, want ErrNewer", err)
		}
	}
	if data, err := os.ReadFile(s.path(manifestName)); !bytes.Equal(data, newer) {
		t.Errorf("the manifest is now %q (%v)", data, err)
	}
}
