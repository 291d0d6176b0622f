package remote

import (
	"cmp"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/credentials"
	"github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/larder/larder/derived"
	"github.com/larder/larder/derived/remote/httpremote"
	"github.com/larder/larder/derived/remote/s3remote"
	"github.com/larder/larder/internal/awstest"
	"github.com/larder/larder/internal/check"
)

const (
	root     = "../../../.."
	writer   = "ci"
	reader   = "laptop" // known to nginx only
	password = "pa55word"
)

// A server is a running store, and the ways to reach it as a given user.
type server struct {
	folder  string // where it keeps its streams, a file each; empty if it does not
	remote  func(user, password string) derived.Remote
	command func(user, password string) (url string, env []string)
}

// onEachServer runs test against a fresh server of each kind.
func onEachServer(t *testing.T, test func(*testing.T, server)) {
	t.Run("nginx", func(t *testing.T) { test(t, startNginx(t)) })
	t.Run("versitygw", func(t *testing.T) { test(t, startGateway(t)) })
	t.Run("azurite", func(t *testing.T) { test(t, startAzurite(t)) })
}

func TestMain(m *testing.M) {
	awstest.ConfineProcess()
	m.Run()
}

func freeAddress(t *testing.T) string {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	check.OK(t, err)
	check.OK(t, l.Close())
	return l.Addr().String()
}

// start runs a server until the test ends, and waits for it to listen.
func start(t *testing.T, address string, env []string, program string, args ...string) {
	cmd := exec.CommandContext(t.Context(), program, args...)
	// No inherited setting opens another port, and the proxy variables lead nowhere.
	cmd.Env = slices.Concat(awstest.Env("http://"+address), env)
	cmd.Stdout, cmd.Stderr = t.Output(), t.Output()
	check.OK(t, cmd.Start())
	exited := make(chan struct{})
	go func() {
		_ = cmd.Wait() // it is killed
		close(exited)
	}()
	t.Cleanup(func() { <-exited })
	for deadline := time.After(2 * time.Minute); ; {
		select {
		case <-exited:
			t.Fatalf("%s has exited: %v", program, cmd.ProcessState)
		case <-deadline:
			t.Fatalf("%s does not listen on %s", program, address)
		case <-time.After(20 * time.Millisecond):
		}
		if conn, err := net.Dial("tcp", address); err == nil {
			check.OK(t, conn.Close())
			return
		}
	}
}

// startNginx runs the server block of docs/remote.md. Further arguments are
// pairs of text to find in it and to put in its place.
func startNginx(t *testing.T, edits ...string) server {
	page, err := os.ReadFile(root + "/docs/remote.md")
	check.OK(t, err)
	_, block, _ := strings.Cut(string(page), "```nginx\n")
	block, _, _ = strings.Cut(block, "```")
	dir, address := t.TempDir(), freeAddress(t)
	edits = append(edits, "listen 443", "listen "+address, "/etc/nginx/larder", dir, "/srv/larder", dir)
	for i := 0; i < len(edits); i += 2 {
		if !strings.Contains(block, edits[i]) {
			t.Fatalf("the documented configuration lacks %q", edits[i])
		}
		block = strings.ReplaceAll(block, edits[i], edits[i+1])
	}
	for _, kind := range []string{"client_body", "proxy", "fastcgi", "uwsgi", "scgi"} {
		block = fmt.Sprintf("%s_temp_path %s/%[1]s;\n%[3]s", kind, dir, block)
	}

	// httptest has a certificate for 127.0.0.1, and a client that trusts it.
	lender := httptest.NewTLSServer(http.NotFoundHandler())
	t.Cleanup(lender.Close)
	key, err := x509.MarshalPKCS8PrivateKey(lender.TLS.Certificates[0].PrivateKey)
	check.OK(t, err)
	for name, text := range map[string]string{
		"cert.pem": string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: lender.Certificate().Raw})),
		"key.pem":  string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})),
		"writers":  writer + ":{PLAIN}" + password + "\n",
		"readers":  writer + ":{PLAIN}" + password + "\n" + reader + ":{PLAIN}" + password + "\n",
		"nginx.conf": "daemon off; master_process off; pid nginx.pid; error_log stderr crit; events {}\n" +
			"http {\naccess_log off;\n" + block + "}\n",
	} {
		check.OK(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600))
	}
	program, err := exec.LookPath("nginx")
	if err != nil {
		program = "/usr/sbin/nginx" // not on an ordinary user's PATH in Debian
	}
	start(t, address, nil, program, "-p", dir, "-c", "nginx.conf", "-e", "stderr")

	url := func(user, password string) string {
		return "https://" + user + ":" + password + "@" + address + "/cache"
	}
	return server{
		folder: filepath.Join(dir, "cache"),
		remote: func(user, password string) derived.Remote {
			r, err := httpremote.New(url(user, password), httpremote.Options{Client: lender.Client()})
			check.OK(t, err)
			return r
		},
		command: func(user, password string) (string, []string) {
			return url(user, password), []string{"SSL_CERT_FILE=" + filepath.Join(dir, "cert.pem")}
		},
	}
}

func startGateway(t *testing.T) server {
	dir, address := t.TempDir(), freeAddress(t)
	start(t, address, nil, cmp.Or(os.Getenv("VERSITYGW"), "versitygw"),
		"--port", address, "--access", writer, "--secret", password, "--quiet", "--keep-alive", "posix", dir)
	endpoint := "http://" + address
	client := func(user, password string) *s3.Client {
		return s3.New(s3.Options{
			BaseEndpoint: &endpoint,
			UsePathStyle: true,
			Region:       "us-east-1",
			Credentials:  credentials.NewStaticCredentialsProvider(user, password, ""),
		})
	}
	_, err := client(writer, password).CreateBucket(t.Context(), &s3.CreateBucketInput{Bucket: new("builds")})
	check.OK(t, err)
	return server{
		folder: filepath.Join(dir, "builds", "team", "cache"),
		remote: func(user, password string) derived.Remote {
			r, err := s3remote.New(client(user, password), "builds", "team/cache")
			check.OK(t, err)
			return r
		},
		command: func(user, password string) (string, []string) {
			return "s3://builds/team/cache", append(awstest.Env(endpoint), "AWS_ACCESS_KEY_ID="+user, "AWS_SECRET_ACCESS_KEY="+password)
		},
	}
}
