package main

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net/http"
	"os"
	"strings"
)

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
		header.Add(name, strings.TrimSpace(value))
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
