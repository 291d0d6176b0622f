package tier

import (
	"context"
	"crypto/sha256"
)

// The times of a tree's files travel beside its record, in a hint's envelope,
// so that the first release can still read the record. Their key follows from
// the record's bytes, so they cannot be taken for another object's.
const (
	timesMagic  = "LDRM"
	timesDomain = "larder times 1\x00"
)

func timesKey(record []byte) string {
	sum := sha256.Sum256(record)
	return hashKey(append([]byte(timesDomain), sum[:]...))
}

// putTimes leaves out times that are too large for an envelope.
func (c *client) putTimes(ctx context.Context, record, times []byte) error {
	if len(times) == 0 || len(times) > maxHint-maxHint/64 {
		return nil
	}
	return c.putBytes(ctx, timesKey(record), seal(c.zstd, timesMagic, times), anyOrder)
}

// getTimes returns nil if the record has no times, or the remote will not give
// sound ones. Some stores refuse a key that they lack.
func (c *client) getTimes(ctx context.Context, record []byte) ([]byte, error) {
	b, err := c.getAll(ctx, timesKey(record), 0, maxHint)
	if mayPass(err) {
		return nil, err
	}
	times, _ := unseal(c.zstd, timesMagic, b)
	return times, nil
}
