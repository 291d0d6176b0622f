// Package remote tests derived's remotes, and the larder command, against real
// servers on loopback: nginx with WebDAV, the S3 gateway versitygw, and Azurite,
// which emulates Azure Blob Storage. The environment variables VERSITYGW and
// AZURITE name versitygw and azurite-blob if they are not on the PATH.
package remote
