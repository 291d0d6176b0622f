package vfs

import (
	"context"
	"time"
)

// LockContext waits for a lock on file until ctx ends, and then returns the
// error of ctx. It takes a free lock even if ctx has ended already.
//
// It polls, because no system can interrupt a wait for a file lock.
func LockContext(ctx context.Context, file File, mode LockMode) error {
	const firstPause, longestPause = 20 * time.Microsecond, time.Millisecond
	for pause, waited := firstPause, time.Duration(0); ; {
		got, err := file.TryLock(mode)
		if got || err != nil {
			return err
		}
		if err := ctx.Err(); err != nil {
			return err
		}
		time.Sleep(pause)
		waited += pause
		// A long wait means a stopped holder, which is not worth a thousand tries a second.
		pause = min(2*pause, max(longestPause, min(waited/100, 20*longestPause)))
	}
}
