package warn

import (
	"io"
	"log/slog"
	"strings"
	"testing"

	"github.com/larder/larder/internal/warn/warntest"
)

func TestEachKindIsLoggedOnce(t *testing.T) {
	var log warntest.Log
	l := New(log.Logger())
	l.Once("first", io.EOF, slog.String("key", "a"))
	l.Once("first", io.EOF, slog.String("key", "b"))
	l.Once("second", nil)
	got := log.Lines()
	if len(got) != 2 || !strings.HasSuffix(got[0], "level=WARN msg=first key=a err=EOF") ||
		!strings.HasSuffix(got[1], "level=WARN msg=second") {
		t.Errorf("logged %q", got)
	}
}
