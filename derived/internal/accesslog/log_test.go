package accesslog

import (
	"os"
	"path/filepath"
	"runtime"
	"sync"
	"testing"
	"time"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/race"
	"github.com/larder/larder/internal/vfs"
	"github.com/larder/larder/internal/vfs/faultfs"
)

func connect(t *testing.T, path string) *Log {
	l := New(vfs.OS, path)
	t.Cleanup(l.Close)
	return l
}

// started returns two connections to a new log, and its start.
func started(t *testing.T) (first, second *Log, start Position) {
	path := filepath.Join(t.TempDir(), "accesses")
	first = connect(t, path)
	check.OK(t, first.Pause(Position{}))
	check.Equal(t, "a missing log needs renewal", first.NeedsRenewal(), true)
	start = check.Must(first.Renew())
	first.Resume()
	return first, connect(t, path), start
}

func hit(l *Log, session uint64) bool {
	ticket, _ := l.Ticket()
	return l.Append(ticket, &Record{Kind: Hit, Session: session})
}

func sessions(l *Log, from Position) (list []uint64, end Position) {
	end = l.ReadPaused(from, func(r *Record) { list = append(list, r.Session) })
	return list, end
}

func stateOf(l *Log) State {
	_, state := l.Ticket()
	return state
}

func TestRecordsReadBackInOrderWithRisingTimes(t *testing.T) {
	a, b, start := started(t)
	want := []Record{{Hit, [16]byte{1}, 2, 30, time.Hour}, {Release, [16]byte{15: 4}, 5, 30, 0}, {Miss, [16]byte{}, 6, 29, 0}}
	for i, l := range []*Log{a, b, a} {
		ticket, _ := l.Ticket()
		check.Equal(t, "appended", l.Append(ticket, &want[i]), true)
		check.Equal(t, "time", want[i].Time, int64(30+i))
	}
	var got []Record
	end := b.ReadPaused(start, func(r *Record) { got = append(got, *r) })
	check.Equal(t, "records", got, want)
	rest, _ := sessions(a, end)
	check.Equal(t, "records after the end", rest, nil)
}

func TestTransactionVoidsEarlierTickets(t *testing.T) {
	a, b, start := started(t)
	ticket, _ := b.Ticket()
	check.OK(t, a.Pause(start))
	check.Equal(t, "state", stateOf(b), Paused)
	check.Equal(t, "appended during it", b.Append(ticket, &Record{Kind: Hit}) || hit(b, 1), false)
	a.Resume()
	check.Equal(t, "appended after it", b.Append(ticket, &Record{Kind: Hit}), false)
	check.Equal(t, "appended with a new ticket", hit(b, 1), true)
}

func TestRecordAppendedAnywayIsLeftForTheNextTransaction(t *testing.T) {
	a, b, start := started(t)
	check.Equal(t, "follows", b.Follow(start.File), true)
	check.OK(t, a.Pause(start))
	check.Equal(t, "appended", b.Append(Anyway(start.File), &Record{Kind: Hit, Session: 1}), true)
	got, end := sessions(a, start)
	check.Equal(t, "sessions", got, nil)
	a.Resume()
	check.Equal(t, "state", stateOf(b), Open)
	check.OK(t, a.Pause(end))
	got, _ = sessions(a, end)
	check.Equal(t, "sessions", got, []uint64{1})
}

func TestLateResumeLeavesTheNextTransactionAlone(t *testing.T) {
	a, b, start := started(t)
	check.OK(t, a.Pause(start))
	check.OK(t, b.Pause(start))
	a.Resume()
	check.Equal(t, "state", stateOf(a), Paused)
	b.Resume()
	check.Equal(t, "state", stateOf(a), Open)
}

func TestStoppedWriterHoldsUpNobodyAndLearnsThatItFailed(t *testing.T) {
	a, stopped, start := started(t)
	ticket, _ := stopped.Ticket()
	i, _ := stopped.file.reserve(ticket)
	hit(a, 1)
	check.OK(t, a.Pause(start))
	a.Resume()
	check.Equal(t, "written late", stopped.file.record(i).write(ticket.File, &Record{Kind: Hit, Session: 2}), false)
	got, _ := sessions(a, start)
	check.Equal(t, "sessions", got, []uint64{1})
}

func TestFullLogIsReplacedForEveryone(t *testing.T) {
	a, b, start := started(t)
	appended := 0
	for hit(b, 1) {
		appended++
	}
	check.Equal(t, "records", appended, Capacity)
	check.Equal(t, "state", stateOf(b), Unusable)
	check.OK(t, a.Pause(start))
	check.Equal(t, "needs renewal", a.NeedsRenewal(), true)
	next := check.Must(a.Renew())
	a.Resume()
	check.Equal(t, "follows", b.Follow(next.File), true)
	hit(b, 2)
	got, _ := sessions(a, next)
	check.Equal(t, "sessions", got, []uint64{2})
}

func TestEachAppendIsSeenByExactlyOneTransaction(t *testing.T) {
	folder, _, at := started(t)
	const writers, each = 4, 300
	var running sync.WaitGroup
	for w := range uint64(writers) {
		l := connect(t, folder.path)
		running.Go(func() {
			for i := range uint64(each) {
				for !hit(l, w*each+i) {
					runtime.Gosched()
				}
			}
		})
	}
	seen := make(map[uint64]int)
	for len(seen) < writers*each {
		check.OK(t, folder.Pause(at))
		at = folder.ReadPaused(at, func(r *Record) { seen[r.Session]++ })
		folder.Resume()
		runtime.Gosched()
	}
	running.Wait()
	folder.Read(at, func(r *Record) { seen[r.Session]++ })
	for session, n := range seen {
		if n != 1 {
			t.Fatalf("record %d was seen %d times", session, n)
		}
	}
}

func TestFlippedByteCostsOneRecord(t *testing.T) {
	a, _, start := started(t)
	for session := range uint64(3) {
		hit(a, session)
	}
	for at := range recordSize {
		a.file.record(1)[at] ^= 0x02
		got, _ := sessions(a, start)
		check.Equal(t, "sessions", got, []uint64{0, 2})
		a.file.record(1)[at] ^= 0x02
	}
}

func TestTruncatedLogIsReplaced(t *testing.T) {
	if race.Enabled || runtime.GOOS == "windows" {
		t.Skip("the race detector cannot survive the fault, and Windows cuts no mapped file short")
	}
	a, b, start := started(t)
	hit(b, 1)
	check.OK(t, os.Truncate(a.path, 0))
	check.Equal(t, "appended", hit(b, 2), false)
	check.OK(t, a.Pause(start))
	check.Equal(t, "needs renewal", a.NeedsRenewal(), true)
}

func TestFullDiskIsNotAskedAgainAtOnce(t *testing.T) {
	dir := t.TempDir()
	fsys := faultfs.New(dir)
	fsys.SetFree(0)
	l := New(fsys, filepath.Join(dir, "accesses"))
	_, err := l.Renew()
	check.Is(t, err, faultfs.ErrFull)
	check.Equal(t, "files left", len(check.Must(os.ReadDir(dir))), 0)
	waits := 0
	for !l.NeedsRenewal() {
		waits++
	}
	check.Equal(t, "calls put off", waits, postponement)
}
