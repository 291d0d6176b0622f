// Package httpremote shares a derived cache through any HTTP server that gives
// back with GET what it was sent with PUT, such as nginx with WebDAV. It uses
// only the standard library.
//
//	remote, err := httpremote.New("https://cache.example.com/team", httpremote.Options{Token: token})
//	...
//	cache, err := derived.Open(dir, derived.Options{Remote: remote})
//
// A stream's address is the base URL, a slash and the key. Keys have no slashes,
// so the server needs to create no folders. It must answer 404 or 410 for a key
// that it lacks, and should answer HEAD. The URL of an Azure Blob Storage
// container with a shared access signature works as it is.
//
// # Credentials
//
// Basic authentication comes from [Options] or from the URL's user information,
// and a bearer token from [Options]. The URL's query and [Options].Header go with
// every request and are treated as secrets too. None of these appears in an error.
//
// Redirects are followed, except from https to http, but credentials go only to
// the scheme, host and port of the base URL. Over http:// they travel in the
// clear, and so do the objects: anyone on the path could replace them.
package httpremote
