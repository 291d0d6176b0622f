package main

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net/http"
	"os"
	"strings"

	"github.com/larder/larder/derived"
	"github.com/larder/larder/derived/internal/httpfield"
	"github.com/larder/larder/derived/remote/httpremote"
)

// A server is a remote that speaks HTTP, as the flags describe it.
type server struct {
	url    string
	header http.Header
	tls    *tls.Config // nil for the default
}

// openServer passes the server that the flags describe to open.
func (r *remoteFlags) openServer(ctx context.Context, open func(context.Context, server) (derived.Remote, error)) (derived.Remote, error) {
	header, err := parseHeaders(r.headers)
	if err != nil {
		return nil, err
	}
	tlsConfig, err := r.loadTLS()
	if err != nil {
		return nil, err
	}
	return open(ctx, server{r.url, header, tlsConfig})
}

func openHTTP(_ context.Context, s server) (derived.Remote, error) {
	remote, err := httpremote.New(s.url, httpremote.Options{Token: getenv("LARDER_REMOTE_TOKEN"), Header: &s.header, TLS: s.tls})
	if err != nil {
		return nil, usageError("-remote: " + err.Error())
	}
	return remote, nil
}

// parseHeaders reads lines of the form "Name: value". Its error quotes none of them.
func parseHeaders(lines []string) (http.Header, error) {
	header := make(http.Header)
	for _, line := range lines {
		name, value, ok := strings.Cut(line, ":")
		name = strings.TrimSpace(name)
		if !ok && name == "" {
			continue
		}
		if !ok || name == "" {
			return nil, usageError(`-remote-header and each line of LARDER_REMOTE_HEADERS must be "Name: value"`)
		}
		value = strings.TrimSpace(value)
		if err := httpfield.Check(name, value); err != nil {
			return nil, usageError("-remote-header: " + err.Error())
		}
		header.Add(name, value)
	}
	return header, nil
}

// loadTLS returns nil if the flags ask for nothing special.
func (r *remoteFlags) loadTLS() (*tls.Config, error) {
	switch {
	case r.key != "" && r.cert == "":
		return nil, usageError("-remote-key needs -remote-cert")
	case r.cert == "" && r.ca == "":
		return nil, nil
	}
	config := new(tls.Config)
	if r.cert != "" {
		cert, err := readPEM("-remote-cert", r.cert)
		if err != nil {
			return nil, err
		}
		key, err := readPEM("-remote-key", cmp.Or(r.key, r.cert))
		if err != nil {
			return nil, err
		}
		pair, err := tls.X509KeyPair(cert, key)
		if err != nil {
			return nil, fmt.Errorf("-remote-cert and -remote-key: %w", err)
		}
		config.Certificates = []tls.Certificate{pair}
	}
	if r.ca != "" {
		authorities, err := readPEM("-remote-ca", r.ca)
		if err != nil {
			return nil, err
		}
		config.RootCAs, err = x509.SystemCertPool()
		if err != nil {
			config.RootCAs = x509.NewCertPool()
		}
		if !config.RootCAs.AppendCertsFromPEM(authorities) {
			return nil, fmt.Errorf("-remote-ca: %q holds no certificate in PEM", r.ca)
		}
	}
	return config, nil
}

func readPEM(flagName, path string) ([]byte, error) {
	if strings.Contains(path, "-----BEGIN") { // an error would print the key
		return nil, usageError(flagName + " wants the name of a file, not its content")
	}
	var data []byte
	path, err := expandHome(path)
	if err == nil {
		data, err = os.ReadFile(path)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", flagName, err)
	}
	return data, nil
}
