package derived

import (
	"context"
	"sync"

	"github.com/larder/larder/derived/internal/catalog"
	"github.com/larder/larder/internal/flight"
	"github.com/larder/larder/internal/warn"
)

// loads are a Cache's builds and fetches in progress. Each runs once for all the callers of its slot.
//
// A load that is detached still serves the callers that it has, but takes no more, and its result
// is not kept. A write of this Cache detaches them during its turn, so none misses that write.
type loads struct {
	life            *lifetime
	builds, fetches loadGroup

	mu     sync.Mutex                     // a leaf, except for the groups' own
	claims map[catalog.Slot]catalog.Claim // of the builds that later callers may join
}

type loadGroup = flight.Group[catalog.Slot, *Handle]

// A loadFunc is a build or a fetch.
type loadFunc func(context.Context, *flight.Load) (*Handle, error)

func newLoads(life *lifetime, log *warn.Logger) *loads {
	l := &loads{life: life, claims: make(map[catalog.Slot]catalog.Claim)}
	for _, g := range []*loadGroup{&l.builds, &l.fetches} {
		g.Retain, g.Release, g.Log = (*Handle).clone, (*Handle).release, log
	}
	return l
}

// do runs load once for all concurrent callers, with a context that Close ends too.
func (l *loads) do(ctx context.Context, g *loadGroup, slot catalog.Slot, load loadFunc) (*Handle, error) {
	return g.Do(ctx, slot, func(ctx context.Context, self *flight.Load) (*Handle, error) {
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		defer context.AfterFunc(l.life.ctx, cancel)()
		h, err := load(ctx, self)
		return h, l.life.orClosed(err)
	})
}

// claimed notes that a build has its claim, and so is about to compute.
func (l *loads) claimed(slot catalog.Slot, claim catalog.Claim) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.claims[slot] = claim
}

// unclaimed notes that a build has given up its claim.
func (l *loads) unclaimed(slot catalog.Slot, claim catalog.Claim) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.claims[slot] == claim {
		delete(l.claims, slot)
	}
}

// detachBuild detaches a build at its own wish.
func (l *loads) detachBuild(slot catalog.Slot, build *flight.Load) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !build.Detached() {
		l.builds.Detach(slot)
	}
}

// outdate detaches the loads of a slot that this Cache has written.
func (l *loads) outdate(slot catalog.Slot) {
	l.fetches.Detach(slot)
	l.revoke(slot, func(catalog.Claim) bool { return true })
}

// detachIfRevoked detaches the build of a slot that another Cache has written since it began.
func (l *loads) detachIfRevoked(slot catalog.Slot, v *catalog.View) {
	l.revoke(slot, func(claim catalog.Claim) bool { return v.ClaimOn(slot) != claim })
}

// revoke detaches the slot's build if it has a claim that is stale. A build that still waits for
// its claim has computed nothing yet, and will see any write when it next looks.
func (l *loads) revoke(slot catalog.Slot, stale func(catalog.Claim) bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if claim, ok := l.claims[slot]; ok && stale(claim) {
		l.builds.Detach(slot)
		delete(l.claims, slot)
	}
}
