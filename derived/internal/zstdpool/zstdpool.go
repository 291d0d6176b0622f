// Package zstdpool lends out Zstandard encoders and decoders, which take
// megabytes to set up.
//
//	w := pool.NewWriter(file, zstdpool.Default)
//	defer w.Release()
//	_, err := io.Copy(w, content)
//	err = errors.Join(err, w.Close())
//
// The disk and the remote use the same kind of stream, so content can pass
// from one to the other without being compressed again.
package zstdpool

import (
	"io"
	"sync"

	"github.com/klauspost/compress/zstd"
)

// A Level trades the speed of compression for its ratio.
type Level int

const (
	// Default is for content that stays on disk.
	Default Level = iota
	// Fastest is for content that is compressed only to be uploaded.
	Fastest
)

// A stream's window is how far back it may refer, and so bounds the memory of
// whoever reads it.
const (
	// DiskWindow is the widest window in a cache's directory, and that any Writer uses.
	DiskWindow = 4 << 20
	// MaxWindow is the widest window on a remote, and that a Reader accepts.
	MaxWindow = 8 << 20

	fastestWindow = 1 << 20
)

// A Pool keeps idle encoders and decoders. The zero Pool is ready, and is safe
// for concurrent use.
//
// Each cache has its own, because a decoder holds a channel, and using that in
// a second testing/synctest bubble would crash a user's tests.
type Pool struct {
	encoders               [Fastest + 1]sync.Pool
	decoders, diskDecoders sync.Pool
}

// A Writer compresses one stream. Close ends the stream, which is a whole frame
// even if it is empty.
type Writer struct {
	*zstd.Encoder
	idle *sync.Pool
}

// NewWriter returns a Writer that compresses to dst. The caller must release it.
func (p *Pool) NewWriter(dst io.Writer, level Level) *Writer {
	w := &Writer{idle: &p.encoders[level]}
	w.Encoder, _ = w.idle.Get().(*zstd.Encoder)
	if w.Encoder == nil {
		w.Encoder = newEncoder(level)
	}
	w.Reset(dst)
	return w
}

func newEncoder(level Level) *zstd.Encoder {
	speed, window := zstd.SpeedDefault, DiskWindow
	if level == Fastest {
		speed, window = zstd.SpeedFastest, fastestWindow
	}
	// The options are valid, and with a concurrency of one there is no goroutine to stop.
	e, _ := zstd.NewWriter(nil, zstd.WithEncoderLevel(speed), zstd.WithWindowSize(window),
		zstd.WithEncoderConcurrency(1), zstd.WithEncoderCRC(false), zstd.WithZeroFrames(true))
	return e
}

// Release gives the encoder back, whether or not the stream was closed. It may
// be called again, but no other method may.
func (w *Writer) Release() {
	if w.Encoder != nil {
		w.Reset(nil)
		w.idle.Put(w.Encoder)
		w.Encoder = nil
	}
}

// A Reader decompresses one stream.
type Reader struct {
	decoder *zstd.Decoder
	idle    *sync.Pool
	err     error // of setting up the decoder
}

// NewReader returns a Reader that decompresses src. The caller must release it.
func (p *Pool) NewReader(src io.Reader) *Reader { return newReader(&p.decoders, MaxWindow, src) }

// NewDiskReader is like [Pool.NewReader], but fails on a window above [DiskWindow].
func (p *Pool) NewDiskReader(src io.Reader) *Reader {
	return newReader(&p.diskDecoders, DiskWindow, src)
}

// HeaderSize is the most bytes that the header of a frame takes.
const HeaderSize = zstd.HeaderMaxSize

// FitsDisk reports whether a stream that begins with header declares a window
// of at most [DiskWindow].
func FitsDisk(header []byte) bool {
	var h zstd.Header
	if h.Decode(header) != nil || h.Skippable {
		return false
	}
	return h.WindowSize <= DiskWindow && (!h.SingleSegment || h.FrameContentSize <= DiskWindow)
}

func newReader(idle *sync.Pool, window uint64, src io.Reader) *Reader {
	r := &Reader{idle: idle}
	r.decoder, _ = r.idle.Get().(*zstd.Decoder)
	if r.decoder == nil {
		// The options are valid, and with a concurrency of one there is no goroutine to stop.
		r.decoder, _ = zstd.NewReader(nil, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(window))
	}
	// The struct hides src's type. The decoder would expand a small
	// bytes.Buffer all at once, however large the result.
	r.err = r.decoder.Reset(struct{ io.Reader }{src})
	return r
}

func (r *Reader) Read(p []byte) (int, error) {
	if r.err != nil {
		return 0, r.err
	}
	return r.decoder.Read(p)
}

// Release gives the decoder back. It may be called again, but Read may not.
func (r *Reader) Release() {
	if r.decoder != nil && r.decoder.Reset(nil) == nil {
		r.idle.Put(r.decoder)
	}
	r.decoder = nil
}
