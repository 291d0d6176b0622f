package cachedir

import "io"

var zeros [64 << 10]byte

// WriteZeros readies part of a file to be written through a mapping. A page that is in
// memory already takes a third of the time to fault in, and sets off no reading ahead.
func WriteZeros(f io.WriterAt, from, to int64) error {
	for from < to {
		n, err := f.WriteAt(zeros[:min(to-from, int64(len(zeros))-from%int64(len(zeros)))], from)
		if err != nil {
			return err
		}
		from += int64(n)
	}
	return nil
}
