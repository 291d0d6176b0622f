// Package remote tests derived's remotes, and the larder command, against real
// servers on loopback: nginx with WebDAV, and the S3 gateway versitygw. The
// environment variable VERSITYGW names the gateway if it is not on the PATH.
package remote
