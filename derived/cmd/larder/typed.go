package main

import (
	"errors"
	"fmt"
	"math/big"
	"os"
	"os/user"
	"strings"
	"time"
	"unicode"
)

// This file reads values in the forms in which people type them, or a CI system
// or a file with Windows line ends passes them on.

// getenv returns a variable without the blanks and line ends around it.
func getenv(name string) string { return strings.TrimSpace(os.Getenv(name)) }

func parseBool(s string) (bool, error) {
	switch strings.ToLower(strings.TrimSpace(s)) {
	case "1", "t", "true", "y", "yes", "on":
		return true, nil
	case "0", "f", "false", "n", "no", "off":
		return false, nil
	}
	return false, errors.New("want yes or no, true or false, on or off, 1 or 0")
}

func isUnlimited(s string) bool { return strings.EqualFold(strings.TrimSpace(s), unlimited) }

// parsePath reads a path that must not be empty.
func parsePath(s string) (string, error) {
	if s == "" {
		return "", errEmpty
	}
	return expandHome(s)
}

// expandHome replaces a leading ~ or ~user as a shell would. No shell sees
// GOCACHEPROG, a quoted variable or "-dir=~/x". A name such as "~lock" stays as
// it is unless it is a user's, and "./~" is a file called "~".
func expandHome(path string) (string, error) {
	if !strings.HasPrefix(path, "~") {
		return path, nil
	}
	end := strings.IndexAny(path, "/"+string(os.PathSeparator))
	if path == "~" || end == 1 {
		home, err := os.UserHomeDir()
		if err != nil {
			return "", fmt.Errorf("cannot find the home folder for %q: %w", path, err)
		}
		return home + path[1:], nil
	}
	if end < 0 {
		end = len(path)
	}
	if u, err := user.Lookup(path[1:end]); err == nil {
		return u.HomeDir + path[end:], nil
	}
	return path, nil
}

// parseDir reads the cache's folder. It refuses what only a shell could have
// given a meaning, since a folder of that name would appear wherever go runs.
func parseDir(s string) (string, error) {
	dir, err := parsePath(strings.Trim(s, "\r\n"))
	if err != nil {
		return "", err
	}
	_, statErr := os.Stat(dir)
	switch {
	case statErr == nil:
	case strings.TrimSpace(dir) != dir:
		return parseDir(strings.TrimSpace(dir))
	case strings.HasPrefix(dir, "$") || strings.HasPrefix(dir, "%") && strings.Count(dir, "%") > 1:
		return "", errors.New(`it begins with a variable that no shell has expanded: write the path out, or begin it with "~/"`)
	case namesVariable(dir):
		return "", errors.New("it has a variable that no shell has expanded: write the path out")
	case strings.HasPrefix(dir, "~"):
		return "", errors.New(`it begins with "~" and no user's name: the home folder is "~/"`)
	case strings.ContainsAny(dir[:1], `"'`):
		return "", errors.New("it begins with a quote that no shell has removed")
	}
	return dir, nil
}

// namesVariable reports whether text has $NAME or ${NAME} for a variable that is set.
func namesVariable(text string) (found bool) {
	os.Expand(text, func(name string) string {
		found = found || os.Getenv(name) != ""
		return ""
	})
	return found
}

const day = 24 * time.Hour

func timeUnit(name string) (unit time.Duration, ok bool) {
	// "M" could be months as well as minutes.
	if name == "M" {
		return 0, false
	}
	switch strings.ToLower(name) {
	case "ns":
		return time.Nanosecond, true
	case "us", "µs", "μs":
		return time.Microsecond, true
	case "ms":
		return time.Millisecond, true
	case "s", "sec", "secs", "second", "seconds":
		return time.Second, true
	case "m", "min", "mins", "minute", "minutes":
		return time.Minute, true
	case "h", "hr", "hrs", "hour", "hours":
		return time.Hour, true
	case "d", "day", "days":
		return day, true
	case "w", "wk", "week", "weeks":
		return 7 * day, true
	}
	return 0, false
}

// parseDuration reads what [time.ParseDuration] does, and also days, weeks,
// units that are spelt out, and blanks: "7d", "30min", "1 hour 30 minutes".
func parseDuration(s string) (time.Duration, error) {
	s = strings.TrimSpace(s)
	if d, err := time.ParseDuration(s); err == nil {
		return d, nil
	}
	rest, negative := strings.CutPrefix(s, "-")
	total := new(big.Rat)
	for more := true; more; more = rest != "" {
		afterNumber := strings.TrimLeft(rest, "0123456789.")
		n, isNumber := new(big.Rat).SetString(rest[:len(rest)-len(afterNumber)])
		afterNumber = strings.TrimSpace(afterNumber)
		rest = strings.TrimLeftFunc(afterNumber, unicode.IsLetter)
		unit, isUnit := timeUnit(afterNumber[:len(afterNumber)-len(rest)])
		if !isNumber || !isUnit {
			return 0, errors.New("want a number and a unit (s, min, h, d or w), such as 30min, 1h30m or 7d")
		}
		total.Add(total, n.Mul(n, big.NewRat(int64(unit), 1)))
		rest = strings.TrimSpace(rest)
	}
	nanoseconds := new(big.Int).Quo(total.Num(), total.Denom())
	if !nanoseconds.IsInt64() {
		return 0, errors.New("want less than 292 years")
	}
	if negative {
		nanoseconds.Neg(nanoseconds)
	}
	return time.Duration(nanoseconds.Int64()), nil
}

// formatDuration gives a form that parseDuration accepts.
func formatDuration(d time.Duration) string {
	if d > 0 && d%day == 0 {
		return fmt.Sprintf("%dd", d/day)
	}
	return d.String()
}
