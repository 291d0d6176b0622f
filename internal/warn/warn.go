// Package warn reports the faults that a cache survives, each kind once.
package warn

import (
	"context"
	"log/slog"
	"sync"
)

// A Logger remembers which warnings it has given. The zero value logs to
// [slog.Default]. It is safe for concurrent use.
type Logger struct {
	to *slog.Logger

	mu    sync.Mutex
	given map[string]bool
}

// New returns a Logger that writes to to or, if that is nil, to whatever
// [slog.Default] is at the time of the warning.
func New(to *slog.Logger) *Logger { return &Logger{to: to} }

// Once logs msg and err at Warn, unless msg has been logged before. The
// message names the kind of fault and must be a constant; keys and paths go
// in attrs. The handler is the user's code, so hold no lock that it could need.
func (l *Logger) Once(msg string, err error, attrs ...slog.Attr) {
	if !l.first(msg) {
		return
	}
	to := l.to
	if to == nil {
		to = slog.Default()
	}
	if err != nil {
		attrs = append(attrs[:len(attrs):len(attrs)], slog.Any("err", err))
	}
	to.LogAttrs(context.Background(), slog.LevelWarn, msg, attrs...)
}

func (l *Logger) first(msg string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.given[msg] {
		return false
	}
	if l.given == nil {
		l.given = make(map[string]bool)
	}
	l.given[msg] = true
	return true
}
