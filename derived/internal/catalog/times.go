package catalog

import "bytes"

// MaxTimes bounds [Record.Times]. It is enough for some three million entries.
const MaxTimes = 16 << 20

// Times returns the [Record.Times] that an object was added with.
func (v *View) Times(id ID) []byte {
	times, _ := v.kv.Get(key(tableTimes, id[:]))
	return bytes.Clone(times)
}

func (t *Tx) setTimes(r *Record) {
	if r.Mode.IsDir() && len(r.Times) > 0 && len(r.Times) <= MaxTimes {
		t.kv.Set(key(tableTimes, r.ID[:]), r.Times)
	}
}

func (t *Tx) deleteTimes(r *Record) {
	if r.Mode.IsDir() {
		t.kv.Delete(key(tableTimes, r.ID[:]))
	}
}
