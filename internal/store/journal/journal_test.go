package journal

import (
	"bytes"
	"errors"
	"maps"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/store/memtable"
	"github.com/larder/larder/internal/store/word"
	"github.com/larder/larder/internal/table"
)

var anySchema = table.Schema{KeyWidth: table.Variable, ValueWidth: table.Variable}

const testID = 1<<63 | 7

// A memoryFile is a file of fixed size.
type memoryFile []byte

func (f memoryFile) WriteAt(p []byte, at int64) (int, error) { return copy(f[at:], p), nil }

var testLayout = layout{id: testID}

func blankJournal(size int) []byte {
	data := make([]byte, size)
	_ = Format(memoryFile(data), size, testID) // a memoryFile never fails
	return data
}

func attach(t testing.TB, data []byte) *Journal {
	t.Helper()
	j, err := Attach(data, testID, &anySchema)
	check.OK(t, err)
	return j
}

func setOp(key, value string) []byte {
	return memtable.Op{Key: []byte(key), Value: []byte(value)}.Append(nil)
}

func replayed(j *Journal) map[string]string {
	all := map[string]string{}
	sorted := j.Mem().Sorted()
	for i := range sorted.Len() {
		if o := sorted.At(i); !o.Tombstone {
			all[string(o.Key)] = string(o.Value)
		}
	}
	return all
}

func TestStalledWriterIsPassedOver(t *testing.T) {
	data := blankJournal(256)
	stalled, other := attach(t, data), attach(t, data)
	batch := setOp("k", "stalled")
	pending, done := stalled.frame(firstRecord, reserved, len(batch)), stalled.frame(firstRecord, committed, len(batch))
	le.PutUint64(data[firstRecord:], pending)
	copy(data[firstRecord+word.Size:], batch[:4])

	if got := replayed(attach(t, data)); len(got) != 0 {
		t.Errorf("a reader sees %q of an unfinished record", got)
	}
	if err := other.Append(setOp("k", "other"), new(Backoff)); !errors.Is(err, ErrRaced) {
		t.Fatalf("append = %v, want ErrRaced", err)
	}
	check.OK(t, other.Replay())
	check.OK(t, other.Append(setOp("k", "other"), new(Backoff)))

	copy(data[firstRecord+word.Size:], batch)
	if word.At(data, firstRecord).CompareAndSwap(pending, done) {
		t.Error("the stalled writer committed beneath a later record")
	}
	if diff := cmp.Diff(map[string]string{"k": "other"}, replayed(attach(t, data))); diff != "" {
		t.Error(diff)
	}
}

func TestAbandonedWriterWaitsLongerForOthers(t *testing.T) {
	for backoff, wantCommit := range map[Backoff]bool{0: false, 7: true} {
		synctest.Test(t, func(t *testing.T) {
			data := blankJournal(256)
			slow, batch := attach(t, data), setOp("k", "slow")
			pending := slow.frame(firstRecord, reserved, len(batch))
			le.PutUint64(data[firstRecord:], pending)
			go attach(t, data).awaitWriter(backoff)
			time.Sleep(10 * time.Millisecond)
			if got := word.At(data, firstRecord).CompareAndSwap(pending, slow.frame(firstRecord, committed, len(batch))); got != wantCommit {
				t.Errorf("with a backoff of %d in the other writer, committed: %v", backoff, got)
			}
			time.Sleep(time.Millisecond) // for the other to notice
		})
	}
}

func TestZeroedRecordsAreDamage(t *testing.T) {
	data := blankJournal(256)
	slow := attach(t, data)
	check.OK(t, slow.Append(setOp("k", "old"), new(Backoff)))
	j := attach(t, data)
	check.OK(t, j.Append(setOp("k", "new"), new(Backoff)))
	slow.RaiseMark() // as if it had been stopped just before
	clear(data[slow.end:j.end])
	if _, err := Attach(data, testID, &anySchema); err == nil {
		t.Error("the journal passes for one that ends with the old value")
	}
}

func TestFullJournalCanBeSealed(t *testing.T) {
	data := blankJournal(firstRecord + testLayout.recordSize(4) + trailerSize)
	j, late := attach(t, data), attach(t, data)
	check.OK(t, j.Append(setOp("k", "v"), new(Backoff)))
	if err := j.Append(setOp("l", "v"), new(Backoff)); !errors.Is(err, ErrFull) {
		t.Errorf("append = %v, want ErrFull", err)
	}
	check.OK(t, late.Seal(0))
	if after := attach(t, data); !after.sealed || replayed(late)["k"] != "v" {
		t.Errorf("sealed %v, with %q", after.sealed, replayed(late))
	}
}

// FuzzJournal gives the replay arbitrary bytes, and also an arbitrary batch
// under a right checksum, which the fuzzer would never find by itself.
func FuzzJournal(f *testing.F) {
	seed := blankJournal(128)
	j := attach(f, seed)
	check.OK(f, j.Append(setOp("key", "value"), new(Backoff)))
	check.OK(f, j.Append(memtable.Op{Key: []byte("key"), Tombstone: true}.Append(nil), new(Backoff)))
	f.Add(bytes.Clone(seed), setOp("a", "b"))
	check.OK(f, j.Seal(0))
	f.Add(seed, []byte{0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0x01, 0x02})

	f.Fuzz(func(t *testing.T, data, batch []byte) {
		framed := blankJournal(firstRecord + testLayout.recordSize(len(batch)) + trailerSize)
		le.PutUint64(framed[firstRecord:], testLayout.frame(firstRecord, committed, len(batch)))
		testLayout.putBody(framed[firstRecord:len(framed)-trailerSize], firstRecord, batch)

		for _, data := range [][]byte{append(make([]byte, 0, len(data)+64), data...), framed} {
			j, err := Attach(data, testID, &anySchema)
			if err != nil {
				continue
			}
			want := replayed(j)
			if j.Append(setOp("added", "yes"), new(Backoff)) == nil {
				want["added"] = "yes"
			}
			if got := replayed(attach(t, data)); !maps.Equal(got, want) {
				t.Errorf("replayed %q, want %q", got, want)
			}
		}
	})
}

func TestRecordThatOutlastedAPowerLossStaysDead(t *testing.T) {
	data := blankJournal(256)
	j := attach(t, data)
	check.OK(t, j.Append(setOp("k", "lost"), new(Backoff)))
	first := j.Used()
	check.OK(t, j.Append(setOp("k", "dead"), new(Backoff)))
	copy(data, blankJournal(256)[:first])
	check.Is(t, attach(t, data).Append(setOp("k", "next"), new(Backoff)), ErrFull)
}

func TestFailedAppendIsNotSalvaged(t *testing.T) {
	data := blankJournal(256)
	j := attach(t, data)
	check.OK(t, errors.Join(j.Append(setOp("k", "kept"), new(Backoff)), Invalidate(memoryFile(data))))
	check.Is(t, j.Append(setOp("k", "failed"), new(Backoff)), errHeader)
	salvaged, _, err := Salvage(data, testID, &anySchema, false)
	check.OK(t, err)
	check.Equal(t, "content", replayed(salvaged), map[string]string{"k": "kept"})
}
