package table

import "bytes"

// A Cursor reads a table's entries in key order. It has one user at a time.
type Cursor struct {
	table          *Table
	number, offset int // of the next record
	current        record
	err            error
}

// Cursor returns a cursor that stands before the first entry.
func (t *Table) Cursor() *Cursor { return &Cursor{table: t, offset: HeaderSize} }

// Seek puts the cursor before the first entry whose key is at least key.
func (c *Cursor) Seek(key []byte) {
	if c.err == nil {
		c.number, c.offset, c.err = c.table.search(key, 0, c.table.count)
	}
}

// Next moves to the next entry. It returns false at the end, and from the first
// damage on; Err tells which.
func (c *Cursor) Next() bool {
	t := c.table
	more := c.err == nil && c.number < t.count
	if more {
		if end := c.offset + t.stride; t.stride > 0 && t.known(c.offset, end) { // which spares a merge a call
			c.current = record{c.offset, c.offset + t.schema.KeyWidth, end}
		} else {
			c.current, c.err = t.record(c.offset)
		}
		c.number, c.offset = c.number+1, c.current.end
	}
	if c.err == nil {
		c.err = t.Intact()
	}
	return more && c.err == nil
}

// Key returns the current key, which is part of the table's data.
func (c *Cursor) Key() []byte { return c.table.data[c.current.key:c.current.value:c.current.value] }

// Value returns the current value, which is part of the table's data.
func (c *Cursor) Value() []byte { return c.table.data[c.current.value:c.current.end:c.current.end] }

// Err returns the damage that stopped the cursor, if any.
func (c *Cursor) Err() error { return c.err }

// search returns the number and offset of the first record in [lo, hi) whose key
// is at least key, or hi. With variable records, lo must be 0.
func (t *Table) search(key []byte, lo, hi int) (number, offset int, err error) {
	interval := 1 // between the records whose offsets are known
	if t.stride == Variable {
		interval = restartInterval
	}
	// Find the last such record that is below key, and walk on from there.
	number, offset = lo, HeaderSize+lo*max(t.stride, 0)
	for i, j := lo, (hi+interval-1)/interval; i < j; {
		mid := int(uint(i+j) / 2)
		at, err := t.restart(mid)
		if err != nil {
			return 0, 0, err
		}
		r, err := t.record(at)
		if err != nil {
			return 0, 0, err
		}
		if bytes.Compare(t.data[r.key:r.value], key) < 0 {
			i, number, offset = mid+1, mid*interval+1, r.end
		} else {
			j = mid
		}
	}
	for ; number < hi && number%interval != 0; number++ {
		r, err := t.record(offset)
		if err != nil {
			return 0, 0, err
		}
		if bytes.Compare(t.data[r.key:r.value], key) >= 0 {
			break
		}
		offset = r.end
	}
	return number, offset, nil
}

// restart returns the i-th of the known offsets.
func (t *Table) restart(i int) (int, error) {
	if t.stride != Variable {
		return HeaderSize + i*t.stride, nil
	}
	at := t.restarts + i*restartSize
	if err := t.verifyRange(at, at+restartSize); err != nil {
		return 0, err
	}
	offset := le.Uint64(t.data[at:])
	if offset >= uint64(t.padding-HeaderSize) {
		return 0, errRecord
	}
	return HeaderSize + int(offset), nil
}
