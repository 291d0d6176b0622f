// Package race tells tests whether the race detector is on. It slows them about
// tenfold, so under it a long single-threaded sweep takes a sample; CI also runs
// the tests without it, in full.
package race
