// Package memcache is a cache in memory whose values can be retained.
package memcache
