package store

import (
	"context"
	"slices"
)

// An observer is a Cache, as its engine sees it. A Store needs none, since its
// readers hold stack.mu.
type observer interface {
	// beforeEdit runs before the "lock" file is taken.
	beforeEdit(ctx context.Context) error
	// layersChangedLocked runs when stack.layers has been replaced. The earlier
	// layers stay mapped until it returns.
	layersChangedLocked()
	// committedLocked runs when this process has replaced the manifest.
	committedLocked()
}

// An engine is the set of parts that a Store or a Cache is built from. It must not
// be copied.
type engine struct {
	stack     stack
	tasks     taskGroup
	editor    editor
	compactor compactor
	appender  appender
}

// init joins the parts. The observer may be nil.
func (e *engine) init(f *folder, o observer, maxJournal int, onFault func(error)) {
	s := &e.stack
	s.folder, s.observer, s.faults.handler = f, o, onFault
	s.life, s.end = context.WithCancelCause(context.Background())
	e.tasks.faults = &s.faults
	e.editor = editor{stack: s, lock: reusableLock{folder: f, name: editLockName, turn: make(chan struct{}, 1)}}
	e.compactor = compactor{stack: s, editor: &e.editor, tasks: &e.tasks, turn: turn{folder: f}}
	e.appender = appender{
		stack: s, editor: &e.editor, compactor: &e.compactor,
		standby: standby{folder: f, tasks: &e.tasks}, writeback: writeback{folder: f},
		minJournal: min(minJournal, maxJournal), maxJournal: maxJournal,
	}
	if f.refusal != nil && onFault != nil {
		s.faults.add(f.refusal)
	}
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

// close releases the files, and cuts short any compaction but an opener's.
func (e *engine) close() {
	e.compactor.finishForOpener()
	e.stack.close()
	e.tasks.wait()
	e.appender.close()
	e.editor.lock.close()
}
