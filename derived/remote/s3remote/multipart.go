package s3remote

import (
	"context"
	"io"
	"time"

	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"golang.org/x/sync/errgroup"
)

// S3 takes 5 GB in one request at most, and up to 10,000 parts of 5 MiB to 5 GiB.
// Parts pay off much sooner: they travel side by side, and a retry repeats one.
const (
	minPartSize = 16 << 20
	maxParts    = 10_000
	partsAtOnce = 4 // what fits in this many is sent whole

	abortTimeout = 2 * time.Second
)

// split returns the size of every part but the last, and the number of parts.
func (r *Remote) split(size int64) (partSize, parts int64) {
	partSize = max(r.partSize, (size+maxParts-1)/maxParts)
	return partSize, (size + partSize - 1) / partSize
}

// putParts reads each part straight from body, so it buffers none.
func (r *Remote) putParts(ctx context.Context, key *string, body *io.SectionReader) error {
	upload, err := r.client.CreateMultipartUpload(ctx, &s3.CreateMultipartUploadInput{Bucket: &r.bucket, Key: key})
	if err != nil {
		return err
	}
	parts, err := r.sendParts(ctx, key, upload.UploadId, body)
	if err == nil {
		_, err = r.client.CompleteMultipartUpload(ctx, &s3.CompleteMultipartUploadInput{
			Bucket:          &r.bucket,
			Key:             key,
			UploadId:        upload.UploadId,
			MultipartUpload: &types.CompletedMultipartUpload{Parts: parts},
		})
	}
	if err != nil {
		// Parts are billed until aborted. If this fails too, the bucket's
		// lifecycle rule has to clear them.
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), abortTimeout)
		defer cancel()
		_, _ = r.client.AbortMultipartUpload(ctx, &s3.AbortMultipartUploadInput{
			Bucket: &r.bucket, Key: key, UploadId: upload.UploadId,
		})
	}
	return err
}

func (r *Remote) sendParts(ctx context.Context, key, uploadID *string, body *io.SectionReader) ([]types.CompletedPart, error) {
	partSize, n := r.split(body.Size())
	parts := make([]types.CompletedPart, n)
	g, ctx := errgroup.WithContext(ctx)
	g.SetLimit(partsAtOnce)
	for i := range n {
		g.Go(func() error {
			if err := ctx.Err(); err != nil {
				return err
			}
			number, size := int32(i+1), min(partSize, body.Size()-i*partSize)
			out, err := r.client.UploadPart(ctx, &s3.UploadPartInput{
				Bucket:        &r.bucket,
				Key:           key,
				UploadId:      uploadID,
				PartNumber:    &number,
				Body:          io.NewSectionReader(body, i*partSize, size),
				ContentLength: &size,
			})
			if err != nil {
				return err
			}
			parts[i] = types.CompletedPart{PartNumber: &number, ETag: out.ETag}
			return nil
		})
	}
	return parts, g.Wait()
}
