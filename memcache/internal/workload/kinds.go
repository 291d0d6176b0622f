package workload

import (
	"fmt"
	"math/rand/v2"
)

// Delayed sets a new key and gets the one that was set so many cachefuls earlier.
func Delayed(distance float64, refill bool) Workload {
	return Workload{fmt.Sprintf("Delayed(%.2f, %v)", distance, refill), func(r *run) func() {
		first := r.space()
		key, back := first, r.part(distance)
		return func() {
			r.set(key)
			if key >= first+back {
				r.get(key-back, refill)
			}
			key++
		}
	}}
}

// Window sets a new key and gets several at random among the latest.
func Window(size float64, gets int, refill bool) Workload {
	return Workload{fmt.Sprintf("Window(%.2f, %d, %v)", size, gets, refill), func(r *run) func() {
		first, count := r.space(), uint64(0)
		return func() {
			r.set(first + count)
			count++
			for range gets {
				r.get(first+count-1-r.Uint64N(min(count, r.part(size))), refill)
			}
		}
	}}
}

// Fading sets a new key and gets several whose ages have the given mean, as sessions
// and posts are used. One use in four also sets the key again.
func Fading(meanAge float64, gets int, refill bool) Workload {
	return Workload{fmt.Sprintf("Fading(%.2f, %d, %v)", meanAge, gets, refill), func(r *run) func() {
		first, count := r.space(), uint64(0)
		return func() {
			r.set(first + count)
			count++
			for range gets {
				key := first + count - 1 - uint64(r.ExpFloat64()*float64(r.part(meanAge)))%count
				r.get(key, refill)
				if refill && r.IntN(4) == 0 {
					r.set(key)
				}
			}
		}
	}}
}

// Sparse is Delayed that reads only one key in so many.
func Sparse(distance float64, oneIn int) Workload {
	return Workload{fmt.Sprintf("Sparse(%.2f, %d)", distance, oneIn), func(r *run) func() {
		first := r.space()
		key, back := first, r.part(distance)
		return func() {
			r.set(key)
			if key >= first+back && r.IntN(oneIn) == 0 {
				r.get(key-back, false)
			}
			key++
		}
	}}
}

// Queue is Delayed that removes each key once it has been read.
func Queue(length float64) Workload {
	return Workload{fmt.Sprintf("Queue(%.2f)", length), func(r *run) func() {
		first := r.space()
		key, back := first, r.part(length)
		return func() {
			r.set(key)
			if key >= first+back {
				r.get(key-back, false)
				r.remove(key - back)
			}
			key++
		}
	}}
}

// An Order is how a batch is read.
type Order string

// The orders.
const (
	Forward  Order = "Forward"
	Backward Order = "Backward"
	Shuffled Order = "Shuffled"
)

// Batches sets a batch of new keys, reads it so many times over, and begins again.
func Batches(size float64, passes int, order Order, refill bool) Workload {
	return Workload{fmt.Sprintf("Batches(%.2f, %d, %s, %v)", size, passes, order, refill), func(r *run) func() {
		first, keys, at := r.space(), r.part(size), uint64(0)
		return func() {
			switch i := at % keys; {
			case at < keys:
				r.set(first + i)
			case order == Forward:
				r.get(first+i, refill)
			case order == Backward:
				r.get(first+keys-1-i, refill)
			default:
				r.get(first+r.Uint64N(keys), refill)
			}
			at++
			if at == keys*uint64(1+passes) {
				first, at = first+keys, 0
			}
		}
	}}
}

// Hot reads a fixed set of keys at random. Without refill, it sets them once.
func Hot(size float64, refill bool) Workload {
	return Workload{fmt.Sprintf("Hot(%.2f, %v)", size, refill), func(r *run) func() {
		first, keys, set := r.space(), r.part(size), uint64(0)
		return func() {
			if !refill && set < keys {
				r.set(first + set)
				set++
				return
			}
			r.get(first+r.Uint64N(keys), refill)
		}
	}}
}

// Zipf reads through the cache, from so many cachefuls of keys of unequal popularity.
func Zipf(size float64) Workload {
	return Workload{fmt.Sprintf("Zipf(%.0f)", size), func(r *run) func() {
		first, zipf := r.space(), rand.NewZipf(r.Rand, 1.01, float64(1+r.n/100), r.part(size))
		return func() { r.get(first+zipf.Uint64(), true) }
	}}
}

// Loop reads through the cache, round and round so many cachefuls of keys.
func Loop(size float64) Workload {
	return Workload{fmt.Sprintf("Loop(%.2f)", size), func(r *run) func() {
		first, keys, at := r.space(), r.part(size), uint64(0)
		return func() {
			r.get(first+at%keys, true)
			at++
		}
	}}
}

// Unread sets new keys and never reads them.
func Unread() Workload {
	return Workload{"Unread()", func(r *run) func() {
		key := r.space()
		return func() {
			r.set(key)
			key++
		}
	}}
}

// LookFirst is w with a get before each set, so that its sets look like those of a
// read-through cache.
func LookFirst(w Workload) Workload {
	return Workload{"LookFirst(" + w.Name + ")", func(r *run) func() {
		step := w.start(r)
		return func() {
			r.lookFirst = true
			step()
			r.lookFirst = false
		}
	}}
}

// Times takes so many steps of w at once, which gives it more weight in a Mix.
func Times(steps int, w Workload) Workload {
	return Workload{fmt.Sprintf("Times(%d, %s)", steps, w.Name), func(r *run) func() {
		step := w.start(r)
		return func() {
			for range steps {
				step()
			}
		}
	}}
}

// Mix takes turns between two workloads.
func Mix(a, b Workload) Workload {
	return Workload{"Mix(" + a.Name + ", " + b.Name + ")", func(r *run) func() {
		stepA, stepB := a.start(r), b.start(r)
		return func() {
			stepA()
			stepB()
		}
	}}
}

// Random draws a workload that writes keys before it reads them, alone or beside
// another.
func Random(r *rand.Rand) Workload {
	if r.IntN(2) == 0 {
		return RandomAlone(r)
	}
	others := []Workload{writeFirst(r, 0.5), Hot(0.5*r.Float64(), true), Hot(0.3*r.Float64(), false), Zipf(10), Loop(2 * r.Float64()), Unread()}
	steps := 1 + r.IntN(2)*r.IntN(8)
	return Mix(writeFirst(r, 0.5/float64(steps)), Times(steps, others[r.IntN(len(others))]))
}

// RandomAlone draws a workload that does nothing but write keys and then read them.
func RandomAlone(r *rand.Rand) Workload { return writeFirst(r, 1) }

func writeFirst(r *rand.Rand, maxSize float64) Workload {
	size, refill := maxSize*(0.02+0.98*r.Float64()), r.IntN(3) == 0
	batches := Batches(size, 1+r.IntN(4), []Order{Forward, Backward, Shuffled}[r.IntN(3)], refill)
	kinds := []Workload{
		Delayed(size, refill), Window(size, 1+r.IntN(6), refill), Fading(size/2, 1+r.IntN(4), refill), Queue(size), batches, batches,
	}
	return kinds[r.IntN(len(kinds))]
}
