// Package s3remote shares a derived cache through a bucket of Amazon S3, or of
// a store that speaks its protocol.
//
//	remote, err := s3remote.New(s3.NewFromConfig(cfg), "team-builds", "larder")
//	...
//	cache, err := derived.Open(dir, derived.Options{Remote: remote})
//
// The caller makes the client, and so chooses the region, the credentials and,
// for another store, BaseEndpoint and UsePathStyle.
//
// Reading needs s3:GetObject, and s3:ListBucket too: without that, S3 reports a
// missing key as 403, and every miss counts as a failure. Writing also needs
// s3:PutObject and s3:AbortMultipartUpload. Nothing is ever deleted, so give
// the bucket a lifecycle rule that expires objects and incomplete uploads.
package s3remote
