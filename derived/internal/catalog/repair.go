package catalog

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"math/rand/v2"

	"github.com/larder/larder/derived/internal/session"
)

// A repairer is a transaction that makes the index whole.
//
// After damage the store may have lost any keys, but those that it has are up to date. So an object
// whose record and blob are both there is as good as ever, and all else can be derived again from
// such objects.
type repairer struct{ *Tx }

// A repairLevel says how far a repair goes.
type repairLevel int

const (
	repairIfNeeded   repairLevel = iota // unless another process has done it meanwhile
	repairAlways                        // after a contradiction, which the header does not show
	repairByEmptying                    // when all else has failed
)

// repair makes the index whole: one that is new, lost or damaged.
func (t repairer) repair(level repairLevel) error {
	if t.load() && level == repairIfNeeded {
		t.Files.listTrash()
		return nil
	}
	if err := t.kv.Err(); err != nil {
		return err
	}
	t.err, t.tolerant = nil, true
	if err := t.cat.log.Pause(t.agenda.applied); err != nil {
		return err
	}
	t.agenda.ageDue, t.agenda.graceDue = 0, 0
	hasState := t.get(key(tableState), new(state))
	if !hasState || level == repairByEmptying {
		spare, err := t.cat.Spare.Read()
		if err != nil {
			return err
		}
		t.header.maxAge, spare.MaxAge = cmp.Or(t.header.maxAge, spare.MaxAge), 0
		t.limits = spare
	}

	damaged := true
	if t.epoch != 0 && level != repairByEmptying {
		t.salvage()
	} else {
		t.empty()
		var err error
		damaged, err = t.cat.opts.HasContent()
		if err != nil {
			return err
		}
		t.todo.Emptied = damaged
	}
	if damaged {
		t.todo.Damaged = true
		t.Files.RestartAudit() // for the files of the objects that are lost
		if err := t.listWitnesses(); err != nil {
			return err
		}
	}
	t.header.storeEpoch, t.header.generation, t.header.epoch = t.kv.Epoch(), rand.Uint64(), t.epoch
	t.setHeader()
	t.set(key(tableState), &t.state)
	t.set(key(tableClock), &t.clock)
	t.set(key(tableAgenda), &t.agenda)
	t.Files.listTrash()
	return nil
}

// empty starts a new epoch with no objects.
func (t repairer) empty() {
	for k := range t.kv.Scan([]byte{0}, nil) {
		t.kv.Delete(k)
	}
	t.state = state{epoch: max(rand.Uint64(), 1), limits: t.limits, boot: t.cat.opts.Boot}
	t.clock = clock{}
}

// listWitnesses records the sessions that are alive now. They may have handles on files that the
// index no longer knows, so those files stay until these witnesses have left.
func (t repairer) listWitnesses() error {
	sessions, err := t.cat.opts.Session.List()
	for id := range sessions {
		if t.Alive(id) {
			t.kv.Set(sessionKey(tableWitnesses, id), nil)
		}
	}
	return err
}

// A salvager derives the index from the objects that have survived. It writes only what differs,
// and holds about a hundred bytes for each object.
type salvager struct {
	*Tx
	kept    map[ID]keptObject
	counts  map[group]int64
	refs    map[blobID]int64
	holders []session.ID // all sessions that have leases
}

type keptObject struct {
	queuedAt uint64
	status   status
}

type blobID struct {
	digest  [32]byte
	storage Storage
}

// numberGap is how far the next file number jumps in a repair, to pass every number that
// may have been given to a file that is forgotten.
const numberGap = 1 << 32

func (t repairer) salvage() {
	s := &salvager{Tx: t.Tx, kept: make(map[ID]keptObject), counts: make(map[group]int64), refs: make(map[blobID]int64)}
	s.dropUnreadable()
	for k := range t.scan(key(tableHolders), 8) {
		s.holders = append(s.holders, sessionOf(k))
	}
	for k, value := range t.scan(key(tableObjects), len(ID{})) {
		r := new(Record)
		if t.decode(value, r) && r.ID == ID(k) && t.needBlob(r, new(Blob)) {
			s.keep(r)
		} else {
			t.kv.Delete(key(tableObjects, k))
		}
	}
	s.dropDangling()
	s.writeCounts()
	s.writeBlobs()
	t.nextFile += numberGap
	t.trimming = max(t.trimming, trimTotals)
}

// keep restores all the keys that follow from r.
func (s *salvager) keep(r *Record) {
	savedAt := binary.BigEndian.Uint64(r.ID[:])
	if !s.get(key(tableUsages, r.ID[:]), &r.usage) {
		// Any session with leases may have one on r. Each lets go at the latest when it ends.
		r.usage = usage{tick: savedAt, usedAt: r.Saved.UnixNano(), holders: s.holders}
		s.setUsage(r)
	}
	s.tick = max(s.tick, r.tick, savedAt)
	s.refs[blobID{r.Digest, r.Storage}]++
	s.kept[r.ID] = keptObject{r.tick - r.lag, r.status}
	slot := r.Slot()
	switch r.status {
	case removed:
		s.ensure(key(tableRemoved, r.ID[:]), nil)
		return
	case current:
		s.ensure(key(tableCurrent, slot[:]), r.ID[:])
	default:
		// In doubt the remote's copy is refused, which costs no more than a miss.
		if now := s.Current(slot); now == nil || now.Digest != r.Digest {
			s.ensure(key(tableSuperseded, slot[:], r.Digest[:], r.ID[:]), nil)
		}
	}
	for _, g := range r.groups() {
		s.ensure(queueKey(g, r.tick-r.lag), r.ID[:])
		s.counts[g]++
	}
	if name := nameGroup(r.Name); s.counts[name] > s.limits.PerName {
		s.ensure(key(tableCrowded, name[:]), nil)
	}
}

// ensure sets a key unless it has that value already.
func (s *salvager) ensure(k, value []byte) {
	if old, ok := s.kv.Get(k); !ok || !bytes.Equal(old, value) {
		s.kv.Set(k, value)
	}
}

// retain deletes the keys of a table for which good reports false.
func (s *salvager) retain(table byte, keySize int, good func(k, value []byte) bool) {
	for k, value := range s.kv.Scan(key(table), prefixEnd(key(table))) {
		if len(k) != 1+keySize || !good(k[1:], value) {
			s.kv.Delete(k)
		}
	}
}

// dropUnreadable deletes what cannot be decoded in the tables that do not follow from the records.
func (s *salvager) dropUnreadable() {
	isNumber := func(_, value []byte) bool { return s.decode(value, new(number)) }
	s.retain(tableHolders, 8, isNumber)
	s.retain(tableGraces, 8, isNumber)
	s.retain(tableTrash, 8, func(_, value []byte) bool { return s.decode(value, new(fileNumbers)) })
}

// dropDangling deletes the keys that refer to objects which are lost.
func (s *salvager) dropDangling() {
	const idSize = len(ID{})
	has := func(id []byte, status status) bool {
		if len(id) != idSize {
			return false
		}
		o, ok := s.kept[ID(id)]
		return ok && o.status == status
	}
	isKept := func(k, _ []byte) bool {
		_, ok := s.kept[ID(k)]
		return ok
	}
	s.retain(tableUsages, idSize, isKept)
	s.retain(tableTimes, idSize, isKept)
	s.retain(tableRemoved, idSize, func(k, _ []byte) bool { return has(k, removed) })
	s.retain(tableCurrent, len(Slot{}), func(_, id []byte) bool { return has(id, current) })
	s.retain(tableSuperseded, len(Slot{})+sha256.Size+idSize, func(k, _ []byte) bool { return has(k[len(k)-idSize:], superseded) })
	s.retain(tableQueues, len(group{})+8, func(k, id []byte) bool {
		listed := has(id, current) || has(id, superseded)
		return listed && s.kept[ID(id)].queuedAt == binary.BigEndian.Uint64(k[len(group{}):])
	})
}

func (s *salvager) writeCounts() {
	s.stats.Damaged += max(0, s.stats.Objects-s.counts[everything])
	s.stats.Objects = s.counts[everything]
	delete(s.counts, everything)
	s.retain(tableCounts, len(group{}), func(k, _ []byte) bool { return s.counts[group(k)] > 0 })
	for g, count := range s.counts {
		n := number(count)
		s.ensure(key(tableCounts, g[:]), s.coder.encode(&n))
	}
}

// writeBlobs corrects the blobs' counts of references, and which files are wanted.
func (s *salvager) writeBlobs() {
	wanted := make(map[uint64]bool)
	s.stats.Bytes = 0
	s.retain(tableBlobs, sha256.Size+1, func(k, value []byte) bool {
		var b Blob
		refs := s.refs[blobID{[32]byte(k), Storage(k[sha256.Size])}]
		if !s.decode(value, &b) || refs == 0 {
			return false
		}
		if b.refs != refs {
			b.refs = refs
			s.set(key(tableBlobs, k), &b)
		}
		wanted[b.File.Number] = true
		s.stats.Bytes += b.Size
		return true
	})
	for k := range s.scan(key(tableExpiries), expiryKeySize) {
		if expiring := k[8:]; expiring[0] == tableFiles {
			wanted[binary.BigEndian.Uint64(expiring[1:])] = true
		}
	}
	s.retain(tableFiles, 8, func(k, _ []byte) bool { return wanted[binary.BigEndian.Uint64(k)] })
	for number := range wanted {
		s.ensure(key(tableFiles, bigEndian(number)), nil)
		s.nextFile = max(s.nextFile, number+1)
	}
}
