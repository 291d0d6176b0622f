package catalog

import (
	"bytes"
	"fmt"
)

// Check derives the rest of the index from its records, and returns an error for the first
// difference. It returns the files of the blobs. No lease, claim or period of grace may be running.
// It reads everything into memory, and is for tests.
func (v *View) Check() (files []File, err error) {
	want := make(map[string]string)
	counts, refs := make(map[group]number), make(map[string]int64)
	for r := range v.records(ID{}) {
		want[string(key(tableUsages, r.ID[:]))] = string(v.coder.encode(&r.usage))
		if times := v.Times(r.ID); len(times) > 0 {
			want[string(key(tableTimes, r.ID[:]))] = string(times)
		}
		refs[string(r.blobKey())]++
		if s := r.Slot(); r.status == current {
			want[string(key(tableCurrent, s[:]))] = string(r.ID[:])
		}
		for _, g := range r.groups() {
			want[string(queueKey(g, r.tick-r.lag))] = string(r.ID[:])
			counts[g]++
		}
	}
	for k := range v.scan(key(tableSuperseded), len(Slot{})+32+len(ID{})) {
		v.follow(ID(k[len(k)-len(ID{}):]))
	}
	objects, size := int64(counts[everything]), int64(0)
	delete(counts, everything)
	for g, n := range counts {
		want[string(key(tableCounts, g[:]))] = string(v.coder.encode(&n))
	}
	for k, n := range refs {
		var b Blob
		v.readBlob([]byte(k), &b)
		b.refs = n
		want[k] = string(v.coder.encode(&b))
		want[string(key(tableFiles, bigEndian(b.File.Number)))] = ""
		files = append(files, b.File)
		size += b.Size
	}
	if err := v.Err(); err != nil {
		v.err = nil // or the index would be repaired, and the damage go unseen
		return nil, fmt.Errorf("checking: %s", err.Error())
	}
	if objects != v.stats.Objects || size != v.stats.Bytes {
		return nil, fmt.Errorf("%d objects of %d bytes count as %d of %d", objects, size, v.stats.Objects, v.stats.Bytes)
	}
	return files, v.compare(want)
}

// compare returns an error unless the tables that follow from the records hold exactly want.
func (v *View) compare(want map[string]string) error {
	independent := []byte{tableState, tableHeader, tableSpare, tableClock, tableAgenda, tableObjects, tableHolders, tableGraces, tableExpiries, tableTrash, tableCrowded, tableSuperseded}
	for k, got := range v.kv.Scan([]byte{0}, nil) {
		if bytes.IndexByte(independent, k[0]) >= 0 {
			continue
		}
		if value, ok := want[string(k)]; !ok || value != string(got) {
			return fmt.Errorf("key %q has %q, want %q (present: %v)", k, got, value, ok)
		}
		delete(want, string(k))
	}
	for k := range want {
		return fmt.Errorf("key %q is missing", k)
	}
	return nil
}
