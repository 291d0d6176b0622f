package table

import "bytes"

// A Range holds the keys with From <= key < To. A nil To is no limit.
type Range struct{ From, To []byte }

// Contains reports whether key is in r.
func (r Range) Contains(key []byte) bool {
	return bytes.Compare(r.From, key) <= 0 && (r.To == nil || bytes.Compare(key, r.To) < 0)
}

// Salvage adds to w every entry that damage has spared. The others lie in the
// ranges that it returns, each bounded by the sound entries on either side. Its
// error is that of w.
func (t *Table) Salvage(w *Writer) (lost []Range, err error) {
	var last []byte // the key of the last sound entry
	losing := false
	lose := func(to []byte) {
		r := Range{To: bytes.Clone(to)}
		if last != nil {
			r.From = append(bytes.Clone(last), 0)
		}
		lost, losing = append(lost, r), false
	}
	for number, offset := 0, HeaderSize; number < t.count; number++ {
		r, ok := t.salvageRecord(number, offset, losing)
		if !ok {
			losing = true
			continue
		}
		key := t.data[r.key:r.value]
		if losing {
			lose(key)
		}
		if err := w.Add(key, t.data[r.value:r.end]); err != nil {
			return nil, err
		}
		last, offset = key, r.end
	}
	if losing {
		lose(nil)
	}
	return lost, nil
}

// salvageRecord reads the record of that number at offset. After a loss the
// offset is unknown, and only a record with a restart can be found.
func (t *Table) salvageRecord(number, offset int, afterLoss bool) (r record, ok bool) {
	var err error
	switch {
	case !afterLoss:
	case t.stride != Variable:
		offset, err = t.restart(number)
	case number%restartInterval == 0:
		offset, err = t.restart(number / restartInterval)
	default:
		return r, false
	}
	if err == nil {
		r, err = t.record(offset)
	}
	return r, err == nil
}

// Suspects returns offsets in data, one of which is within 4 KiB of the first
// damage: the ends of the part that fails its check, and that part's checksum.
func Suspects(data []byte) []int {
	t, err := Attach(data)
	if err != nil {
		return []int{0, max(len(data)-footerSize, 0), max(len(data)-1, 0)}
	}
	for from := 0; from < t.sums; from += blockSize {
		if t.verifyBlock(uint(from/blockSize)) != nil {
			sum := t.sums + from/blockSize*sumSize
			return []int{from, min(from+blockSize, t.sums) - 1, sum, sum + sumSize - 1}
		}
	}
	return nil
}

// RestoreEnds undoes damage to the header of the table in data, which must be of this
// version, and to one byte of its footer. It reports whether the table then attaches.
func RestoreEnds(data []byte) bool {
	if len(data) < HeaderSize+footerSize {
		return false
	}
	copy(data, appendHeader(nil, version))
	if _, err := Attach(data); err == nil {
		return true
	}
	for i := len(data) - footerSize; i < len(data); i++ {
		for range 0x100 { // which ends with the byte as it was
			data[i]++
			// The search uses up a part of the footer's checksum, so it takes a second one.
			t, err := Attach(data)
			if err == nil && t.verifySums() == nil {
				return true
			}
		}
	}
	return false
}
