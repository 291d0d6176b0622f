package store

import (
	"context"
	"slices"
)

// A client is a Store or a Cache, as its engine sees it.
type client interface {
	// beforeEdit runs before the "lock" file is taken.
	beforeEdit(ctx context.Context) error
	// layersChangedLocked runs when stack.layers has been replaced. The earlier
	// layers stay mapped until it returns.
	layersChangedLocked()
	// committedLocked runs when this process has replaced the manifest.
	committedLocked()
	// compactedLocked runs when this process has replaced inputs by run.
	compactedLocked(inputs []*layer, run *layer)
}

// An engine is the set of parts that a Store or a Cache is built from.
type engine struct {
	stack     *stack
	editor    *editor
	compactor *compactor
	appender  *appender
}

func newEngine(f *folder, c client, maxJournal int, onFault func(error)) engine {
	s := &stack{folder: f, client: c, faults: faultQueue{handler: onFault}}
	s.life, s.end = context.WithCancelCause(context.Background())
	e := &editor{stack: s, lock: reusableLock{folder: f, name: editLockName, turn: make(chan struct{}, 1)}}
	compactor := &compactor{stack: s, editor: e}
	return engine{s, e, compactor, &appender{stack: s, editor: e, compactor: compactor,
		minJournal: min(minJournal, maxJournal), maxJournal: maxJournal}}
}

// maxReplay is how many bytes of journal an opener leaves for the next one to
// replay. Only a busy or killed process leaves more.
const maxReplay = 2 * minJournal

// open runs catchUp under stack.mu, and schedules a compaction if this was the
// first load and it took much replaying or a salvage.
func (e *engine) open(catchUp func() error) error {
	e.stack.mu.Lock()
	defer e.stack.mu.Unlock()
	first := len(e.stack.layers) == 0
	if err := catchUp(); err != nil {
		return err
	}
	salvaged := slices.ContainsFunc(e.stack.layers, func(l *layer) bool { return l.salvage != nil })
	if first && (salvaged || journalBytes(e.stack.layers) > maxReplay) {
		e.compactor.scheduleLocked(compactLight)
	}
	return nil
}

// discard salvages or drops what a reader has found damaged. It repairs the manifest too,
// unless that means waiting, in which case the next write does.
func (e *engine) discard(damage error) {
	e.stack.mu.Lock()
	e.stack.dropDamagedLocked(damage)
	e.stack.mu.Unlock()
	_ = e.editor.edit(noWait, e.editor.repairLocked)
}

// close releases the files, and cuts short any compaction.
func (e *engine) close() {
	e.stack.close()
	e.compactor.background.wait()
	e.editor.lock.close()
}
