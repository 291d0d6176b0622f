package codec

import (
	"math"
	"math/big"
	"strings"
)

// The proxies in this file sort as Cmp does, and numbers that Cmp finds equal
// have the same one.

// An intKey sorts by sign and length first, so that digits are compared only
// between numbers that have equally many.
type intKey struct {
	Length int64  // of Digits, negated for a negative number
	Digits []byte // big-endian, inverted for a negative number
}

func intToKey(x *big.Int) intKey {
	digits := x.Bytes()
	if x.Sign() < 0 {
		invert(digits)
	}
	return intKey{int64(x.Sign() * len(digits)), digits}
}

func intFromKey(x *big.Int, k *intKey) error {
	if k.Length < 0 {
		invert(k.Digits)
	}
	x.SetBytes(k.Digits)
	if k.Length < 0 {
		x.Neg(x)
	}
	if int64(x.Sign()*len(k.Digits)) != k.Length || len(k.Digits) > 0 && k.Digits[0] == 0 {
		return errRange
	}
	return nil
}

func invert(b []byte) {
	for i := range b {
		b[i] = ^b[i]
	}
}

// A ratKey is the continued fraction t0 + 1/(t1 + 1/(t2 + ...)), ended by an
// infinite term. A larger odd term makes a smaller number, so those are negated.
type ratKey []intKey

func ratToKey(x *big.Rat) (k ratKey) {
	num, denom := new(big.Int).Set(x.Num()), new(big.Int).Set(x.Denom())
	for denom.Sign() != 0 {
		term, rest := new(big.Int).DivMod(num, denom, new(big.Int))
		if len(k)%2 == 1 {
			term.Neg(term)
		}
		k = append(k, intToKey(term))
		num, denom = denom, rest
	}
	if len(k)%2 == 1 {
		return append(k, intKey{Length: math.MinInt64})
	}
	return append(k, intKey{Length: math.MaxInt64})
}

func ratFromKey(x *big.Rat, k *ratKey) error {
	num, denom := big.NewInt(1), big.NewInt(0) // the infinite term
	for i := len(*k) - 2; i >= 0; i-- {
		term := new(big.Int)
		if err := intFromKey(term, &(*k)[i]); err != nil {
			return err
		}
		if i%2 == 1 {
			term.Neg(term)
		}
		term.Mul(term, num)
		num, denom = term.Add(term, denom), num
	}
	if denom.Sign() == 0 {
		return errRange
	}
	x.SetFrac(num, denom)
	return nil
}

// A floatKey is the number 0.Digits × 2^Exp. Precision and rounding mode are no
// part of it.
type floatKey struct {
	Sign   int8   // doubled for an infinity
	Exp    int64  // negated for a negative number
	Digits []byte // hexadecimal text and a zero byte, all inverted for a negative number
}

func floatToKey(x *big.Float) floatKey {
	sign := int8(x.Sign())
	if x.IsInf() || sign == 0 {
		return floatKey{Sign: 2 * sign}
	}
	_, text, _ := strings.Cut(x.Text('p', 0), ".")
	text, _, _ = strings.Cut(text, "p")
	k := floatKey{sign, int64(sign) * int64(x.MantExp(nil)), append([]byte(text), 0)}
	if sign < 0 {
		invert(k.Digits)
	}
	return k
}

func floatFromKey(x *big.Float, k *floatKey) error {
	switch k.Sign {
	case 0:
		return nil
	case -2, 2:
		x.SetInf(k.Sign < 0)
		return nil
	case -1:
		invert(k.Digits)
	}
	text := strings.TrimSuffix(string(k.Digits), "\x00")
	digits, ok := new(big.Int).SetString(text, 16)
	exp := int64(k.Sign) * k.Exp
	if !ok || exp != int64(int32(exp)) {
		return errRange
	}
	x.SetInt(digits)
	x.MantExp(x)
	x.SetMantExp(x, int(exp))
	if k.Sign < 0 {
		x.Neg(x)
	}
	return nil
}
