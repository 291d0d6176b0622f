package crc32c

// maxPiece keeps a call of the assembly, which cannot be preempted, under 10 µs.
const maxPiece = 32 * 4080

var hasInstructions = func() bool {
	const carrylessMultiply, sse42 = 1 << 1, 1 << 20
	return features()&(carrylessMultiply|sse42) == carrylessMultiply|sse42
}()

func update(sum uint32, data []byte) uint32 {
	if !hasInstructions {
		return updateByTable(sum, data)
	}
	for len(data) > maxPiece {
		sum, data = updateByInstructions(sum, data[:maxPiece]), data[maxPiece:]
	}
	return updateByInstructions(sum, data)
}

// features returns the ECX of CPUID's leaf 1.
func features() uint32

//go:noescape
func updateByInstructions(sum uint32, data []byte) uint32
