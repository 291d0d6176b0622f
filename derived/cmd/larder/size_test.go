package main

import (
	"math"
	"testing"
)

func TestSizesAreReadAsGNUToolsReadThem(t *testing.T) {
	for text, want := range map[string]int64{
		"1": 1, "010": 10, "100B": 100, "1k": 1024, "1kB": 1000, "512MiB": 512 << 20, "512 mib": 512 << 20,
		"5G": 5 << 30, "1.5GB": 1_500_000_000, ".5T": 1 << 39, "0.1K": 102, "2PB": 2e15,
		"10Gi": 10 << 30, "512mi": 512 << 20, " 5G\r\n": 5 << 30, "Unlimited": math.MaxInt64,
		"9223372036854775806": math.MaxInt64 - 1, "unlimited": math.MaxInt64,
	} {
		if got, err := parseSize(text); got != want || err != nil {
			t.Errorf("parseSize(%q) = %d, %v; want %d", text, got, err, want)
		}
	}
	for _, text := range []string{
		"", "G", ".", "0", "0.5", "-1", "+1", "1e9", "0x10", "1/2", "1..5", "5X", "5GG", "5I", "1,5G", "5é", "8192P", "9223372036854775808",
	} {
		if got, err := parseSize(text); err == nil {
			t.Errorf("parseSize(%q) = %d, want an error", text, got)
		}
	}
}

func TestSizesAreRoundedForPeople(t *testing.T) {
	for n, want := range map[int64]string{
		0: "0B", 1023: "1023B", 1024: "1KiB", 1536: "1.5KiB", 1<<20 - 1: "1MiB", 5 << 30: "5GiB",
		1 << 62: "4096PiB", math.MaxInt64: "unlimited",
	} {
		if got := formatSize(n); got != want {
			t.Errorf("formatSize(%d) = %q, want %q", n, got, want)
		}
	}
}

func FuzzParseSize(f *testing.F) {
	for _, text := range []string{"5G", "512MiB", "1.5 GB", "unlimited", "8191P", ""} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		n, err := parseSize(text)
		if err != nil {
			return
		}
		if n < 1 {
			t.Fatalf("parseSize(%q) = %d", text, n)
		}
		if n > 1<<62 {
			return // may round up to 8 EiB
		}
		again, err := parseSize(formatSize(n))
		if err != nil || math.Abs(float64(again-n)) > 0.06*float64(n) {
			t.Fatalf("%d is shown as %s, which reads as %d, %v", n, formatSize(n), again, err)
		}
	})
}
