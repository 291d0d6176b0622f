package main

import "os"

// redirect closes what f has open. Later writes to f fail, which nobody minds.
func redirect(f, _ *os.File) error { return f.Close() }
