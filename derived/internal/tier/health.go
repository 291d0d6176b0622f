package tier

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"
)

// silentCooldown is how long a remote that has never answered is left alone.
const silentCooldown = 30 * time.Second

// The names under which cooldowns are saved.
const (
	readsCooldown    = "reads"
	writesCooldown   = "writes"
	checksCooldown   = "checks"
	patienceCooldown = "patience" // for it, failed fetches are tried again only briefly
)

// health owns what fetches and uploads both need to know about the remote.
//
// A store may well serve reads and refuse writes, so each direction cools down alone.
// The exception is a silent remote, which stalls before it has ever answered.
// Then both cool down, and one call goes on waiting in the background, so that a
// remote that was only slow to start is used as soon as it answers.
type health struct {
	client *client
	state  stateDir
	tally  *tally
	ctx    context.Context // ends with the Tier

	reads  breaker
	writes *queue // nil if the Tier is read-only

	loadOnce  sync.Once
	impatient bool // an earlier process has tried in vain to outlast a fault
	watching  atomic.Bool
}

// loadCooldowns adopts the cooldowns that other processes have saved. It must precede
// every fetch and upload.
func (h *health) loadCooldowns() {
	h.loadOnce.Do(func() {
		h.impatient = h.state.loadCooldown(patienceCooldown) > 0
		reads, writes := h.state.loadCooldown(readsCooldown), time.Duration(0)
		if reads > 0 {
			h.reads.coolDown(time.Now().Add(reads))
		}
		if h.writes != nil {
			writes = h.state.loadCooldown(writesCooldown)
		}
		if writes > 0 {
			h.writes.suspend(time.Now().Add(writes))
		}
		if reads > 0 {
			h.watch()
		}
		if left := max(reads, writes); left > 0 {
			err := fmt.Errorf("it stalled a moment ago, and is left alone for up to %v more", left.Round(time.Second))
			h.client.background.start(func() { h.tally.warn.Once(warning, err) }) // Upload's caller holds a lock
		}
	})
}

// isSilent reports whether err is a stall of a remote that has never answered.
// If so, it starts a cooldown in both directions.
func (h *health) isSilent(err error) bool {
	if kind, _ := classify(err); kind != stalled || h.client.hasAnswered() {
		return false
	}
	h.coolBothDown()
	h.watch()
	return true
}

// answersPromptly asks the remote for something small, to tell a stalled stream from a stalled remote.
func (h *health) answersPromptly(ctx context.Context) bool {
	_, err := h.client.hasWithin(ctx, rootKey(""), h.client.slowAfter())
	return !mayPass(err)
}

func (h *health) coolBothDown() {
	until := time.Now().Add(silentCooldown)
	h.reads.coolDown(until)
	if h.writes != nil {
		h.writes.suspend(until)
	}
	h.state.saveCooldown(readsCooldown, until)
	h.state.saveCooldown(writesCooldown, until)
}

// watch waits in the background for a remote that has stalled to answer, and then ends its cooldowns.
func (h *health) watch() {
	if h.watching.Swap(true) {
		return
	}
	h.client.background.start(func() {
		defer h.watching.Store(false)
		for {
			before := h.client.answers.Load()
			_, err := h.client.hasWithin(h.ctx, rootKey(""), max(silentCooldown-time.Second, h.client.timeout))
			if h.client.answers.Load() > before {
				break
			}
			if kind, _ := classify(err); kind != stalled {
				return
			}
			if !h.client.hasAnswered() {
				h.coolBothDown()
			}
		}
		h.state.clearCooldown(readsCooldown)
		h.state.clearCooldown(writesCooldown)
		h.reads.reset()
		if h.writes != nil {
			h.writes.resume()
		}
	})
}
