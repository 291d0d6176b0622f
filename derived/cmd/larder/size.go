package main

import (
	"errors"
	"fmt"
	"math"
	"math/big"
	"strconv"
	"strings"
)

const (
	unlimited = "unlimited"
	prefixes  = "KMGTP"
)

// parseSize reads a positive number of bytes. Units follow GNU's tools: 5G, 5Gi
// and 5GiB are powers of 1024, and 5GB is a power of 1000.
func parseSize(s string) (int64, error) {
	if isUnlimited(s) {
		return math.MaxInt64, nil
	}
	s = strings.TrimSpace(s)
	unit := strings.TrimLeft(s, "0123456789.")
	n, isNumber := new(big.Rat).SetString(s[:len(s)-len(unit)])
	factor, isUnit := unitBytes(strings.ToUpper(strings.TrimSpace(unit)))
	if !isNumber || !isUnit {
		return 0, errors.New(`want a size such as 5G, 512MiB or 1.5GB, or "unlimited"`)
	}
	size := new(big.Int).Mul(n.Num(), big.NewInt(factor))
	size.Quo(size, n.Denom())
	if size.Sign() == 0 || !size.IsInt64() {
		return 0, errors.New("want at least 1 byte and less than 8 EiB")
	}
	return size.Int64(), nil
}

func unitBytes(unit string) (n int64, ok bool) {
	if unit == "" || unit == "B" || unit == "BYTES" {
		return 1, true
	}
	power := strings.IndexByte(prefixes, unit[0]) + 1
	switch suffix := unit[1:]; {
	case power == 0:
		return 0, false
	case suffix == "" || suffix == "I" || suffix == "IB":
		return 1 << (10 * power), true
	case suffix == "B":
		return int64(math.Pow10(3 * power)), true
	}
	return 0, false
}

// formatSize rounds n for a person, in a form that parseSize accepts.
func formatSize(n int64) string {
	if n == math.MaxInt64 {
		return unlimited
	}
	if n < 1024 {
		return fmt.Sprintf("%dB", n)
	}
	scaled, power := float64(n)/1024, 0
	for scaled >= 1023.95 && power < len(prefixes)-1 {
		scaled, power = scaled/1024, power+1
	}
	return fmt.Sprintf("%s%ciB", strings.TrimSuffix(strconv.FormatFloat(scaled, 'f', 1, 64), ".0"), prefixes[power])
}

// parseCount reads a positive number of objects.
func parseCount(s string) (int, error) {
	if isUnlimited(s) {
		return math.MaxInt, nil
	}
	n, err := strconv.Atoi(strings.TrimSpace(s))
	if err != nil || n < 1 {
		return 0, errors.New(`want a whole number from 1 up, or "unlimited"`)
	}
	return n, nil
}

func formatCount(n int) string {
	if n == math.MaxInt {
		return unlimited
	}
	return strconv.Itoa(n)
}
