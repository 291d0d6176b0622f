package main

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"testing"

	"github.com/larder/larder/internal/awstest"
	"github.com/larder/larder/internal/check"
)

// serveToCertificates starts a store with a private authority that admits only
// clients with a certificate, and names the files in the environment.
func serveToCertificates(t *testing.T) (url string) {
	server := httptest.NewUnstartedServer(storeHandler(func(r *http.Request) bool { return len(r.TLS.PeerCertificates) > 0 }))
	server.TLS = &tls.Config{ClientAuth: tls.RequestClientCert}
	server.StartTLS()
	t.Cleanup(server.Close)
	write := func(kind string, der []byte) string {
		return writeFile(t, filepath.Join(t.TempDir(), "pem"), string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der})))
	}
	t.Setenv("LARDER_REMOTE_CA", write("CERTIFICATE", server.Certificate().Raw))
	t.Setenv("LARDER_REMOTE_CERT", write("CERTIFICATE", server.Certificate().Raw))
	t.Setenv("LARDER_REMOTE_KEY", write("PRIVATE KEY", check.Must(x509.MarshalPKCS8PrivateKey(server.TLS.Certificates[0].PrivateKey))))
	return server.URL
}

// serveS3ToARole starts a store that also issues the credentials of a role.
func serveS3ToARole(t *testing.T) (url string) {
	store := storeHandler(func(r *http.Request) bool {
		return strings.Contains(r.Header.Get("Authorization"), "Credential=assumed/")
	})
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method != http.MethodPost {
			store(w, r)
			return
		}
		fmt.Fprint(w, `<AssumeRoleResponse><AssumeRoleResult><Credentials><AccessKeyId>assumed</AccessKeyId>
			<SecretAccessKey>s</SecretAccessKey><SessionToken>t</SessionToken><Expiration>2100-01-01T00:00:00Z</Expiration>
			</Credentials></AssumeRoleResult></AssumeRoleResponse>`)
	}))
	t.Cleanup(server.Close)
	awstest.Confine(t, server.URL)
	t.Setenv("AWS_CONFIG_FILE", writeFile(t, filepath.Join(t.TempDir(), "config"), `[default]
role_arn = arn:aws:iam::000000000000:role/ci
source_profile = base
[profile base]
aws_access_key_id = test
aws_secret_access_key = test
`))
	return "s3://bucket"
}
