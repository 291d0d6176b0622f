package main

import (
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/larder/larder/internal/awstest"
	"github.com/larder/larder/internal/proctest"
	"github.com/larder/larder/internal/remotetest"
)

const secret = "hunter2"

// serveStore starts a store on loopback that answers only the requests that allow likes.
func serveStore(t *testing.T, allow func(*http.Request) bool) (url string) {
	server := httptest.NewServer(storeHandler(allow))
	t.Cleanup(server.Close)
	return server.URL
}

func storeHandler(allow func(*http.Request) bool) http.HandlerFunc {
	var store remotetest.Store
	return func(w http.ResponseWriter, r *http.Request) {
		if allow(r) {
			store.ServeHTTP(w, r)
		} else {
			w.WriteHeader(http.StatusForbidden)
		}
	}
}

const confined = "LARDER_TEST_CONFINED"

func forgetRemotes() {
	for _, variable := range os.Environ() {
		if name, _, _ := strings.Cut(variable, "="); strings.HasPrefix(name, "LARDER_REMOTE") || name == "LARDER_SUMMARY" {
			_ = os.Unsetenv(name)
		}
	}
	awstest.ConfineProcess()
	_ = os.Setenv("LARDER_REMOTE_TIMEOUT", "1h") // a busy machine must not pass for a slow remote
	_ = os.Setenv(confined, "1")
}

func withUser(url string) string { return strings.Replace(url, "://", "://ci:"+secret+"@", 1) }

func useS3(t *testing.T, endpoint string) {
	awstest.Confine(t, endpoint)
	t.Setenv("AWS_ACCESS_KEY_ID", "test")
	t.Setenv("AWS_SECRET_ACCESS_KEY", secret)
}

func TestEachKindOfRemoteSharesObjects(t *testing.T) {
	for name, start := range map[string]func(t *testing.T) (url string){
		"basic": func(t *testing.T) string {
			return withUser(serveStore(t, func(r *http.Request) bool {
				user, password, _ := r.BasicAuth()
				return user == "ci" && password == secret && strings.HasPrefix(r.URL.Path, "/team/")
			})) + "/team"
		},
		"bearer": func(t *testing.T) string {
			t.Setenv("LARDER_REMOTE_TOKEN", secret)
			return serveStore(t, func(r *http.Request) bool { return r.Header.Get("Authorization") == "Bearer "+secret })
		},
		"header": func(t *testing.T) string {
			t.Setenv("LARDER_REMOTE_HEADERS", "X-Team: a\r\n\n x-key :  "+secret+": b \n")
			return serveStore(t, func(r *http.Request) bool {
				return r.Header.Get("X-Team") == "a" && r.Header.Get("X-Key") == secret+": b"
			})
		},
		"certificate": serveToCertificates,
		"folder": func(t *testing.T) string {
			return "file:///" + strings.TrimPrefix(filepath.ToSlash(t.TempDir()), "/") + "/a b/100%"
		},
		"s3 role with no region": serveS3ToARole,
		"s3 with a certificate": func(t *testing.T) string {
			useS3(t, serveToCertificates(t))
			return "s3://bucket"
		},
		"s3 with headers": func(t *testing.T) string {
			t.Setenv("LARDER_REMOTE_HEADERS", "x-amz-server-side-encryption: AES256\nX-Key: "+secret)
			useS3(t, serveStore(t, func(r *http.Request) bool {
				signature := r.Header.Get("Authorization")
				return strings.Contains(signature, "x-amz-server-side-encryption") == (r.Method == http.MethodPut) &&
					r.Header.Get("X-Key") == secret && !strings.Contains(signature, "x-key")
			}))
			return "s3://bucket"
		},
		"s3": func(t *testing.T) string {
			useS3(t, serveStore(t, func(r *http.Request) bool {
				return strings.HasPrefix(r.URL.Path, "/bucket/team/") && strings.Contains(r.Header.Get("Authorization"), "Credential=test/")
			}))
			return "s3://bucket/team"
		},
	} {
		t.Run(name, func(t *testing.T) {
			url, ci, laptop := start(t), newShell(t), newShell(t)
			ci.save("shared", "a", "-attr", "k=v", "-remote", url)
			ci.save("private", "b", "-remote", url, "-remote-read-only")

			t.Setenv("LARDER_REMOTE", url)
			t.Setenv("LARDER_REMOTE_READ_ONLY", "1")
			ci.save("private", "b")
			laptop.exits(exitNo, "restore", "-remote=", "-attr", "k=v", "a", "-")
			laptop.exits(exitNo, "restore", "b", "-")
			if got := laptop.ok("restore", "-remote-read-only", "-attr", "k=v", "a", "-"); got != "shared" {
				t.Errorf("restored %q", got)
			}
			if ci.stats()["remote_uploads"] != 1 || laptop.stats()["remote_hits"] != 1 || laptop.stats()["remote_errors"] != 0 {
				t.Errorf("saved with %v, restored with %v", ci.stats(), laptop.stats())
			}
		})
	}
}

func TestRemoteThatRefusesBreaksNothing(t *testing.T) {
	endpoint := serveStore(t, func(*http.Request) bool { return false })
	useS3(t, endpoint)
	warnsOnce := func(url string) {
		t.Helper()
		s := newShell(t)
		for _, r := range []result{
			s.exits(exitNo, "restore", "-q", "-remote", url, "a", "-"),
			s.exits(exitOK, "save", "-remote", url, "a", "-"),
		} {
			if !strings.HasPrefix(r.err, "larder: warning: ") || !isOneLineOfText(r.err) || strings.Contains(r.err, secret) {
				t.Errorf("%s: said %q", url, r.err)
			}
		}
	}
	warnsOnce(withUser(endpoint))
	warnsOnce("s3://bucket")
	t.Setenv("AWS_PROFILE", "missing")
	warnsOnce("s3://bucket")
}

// The SDK gives its helper our standard input, where the go command's requests wait.
func TestCredentialProcessCannotReadTheInput(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("needs a shell")
	}
	useS3(t, serveStore(t, func(*http.Request) bool { return true }))
	work := t.TempDir()
	t.Setenv("AWS_ACCESS_KEY_ID", "")
	t.Setenv("AWS_SECRET_ACCESS_KEY", "")
	t.Setenv("AWS_CONFIG_FILE", writeFile(t, filepath.Join(work, "config"),
		"[default]\ncredential_process = cat >eaten && echo "+secret+"\n"))
	cmd := proctest.Command(t, "larder", "restore", "-dir", "cache", "-remote", "s3://bucket", "a", "-")
	cmd.Dir, cmd.Stdin, cmd.Stderr = work, strings.NewReader("not for the helper"), nil
	out, _ := cmd.CombinedOutput()
	if cmd.ProcessState.ExitCode() != exitNo || strings.Contains(string(out), secret) {
		t.Errorf("%v: %s", cmd.ProcessState, out)
	}
	if eaten := readFile(t, filepath.Join(work, "eaten")); eaten != "" {
		t.Errorf("the helper read %q", eaten)
	}
}

func TestCredentialsAreNeverPrinted(t *testing.T) {
	endpoint := serveStore(t, func(*http.Request) bool { return false })
	useS3(t, endpoint)
	s, url := newShell(t), withUser(endpoint)
	for _, args := range [][]string{
		{url},
		{"-remote", url, "save"},
		{"gocacheprog", url},
		{"gocacheprog", endpoint + "/cache?sig=" + secret},
		{"gocacheprog", "---remote=" + url},
		{"gocacheprog", "-remote-read-only=" + url},
		{"gocacheprog", "-remote-read-only", url},
		{"gocacheprog", "-bytes", url},
		{"gocacheprog", "-remote", url + "/%zz"},
		{"gocacheprog", "-remote", url + "port"},
		{"gocacheprog", "-remote", strings.Replace(url, secret, secret+"/%@", 1)},
		{"gocacheprog", "-remote", strings.TrimPrefix(url, "http://")},
		{"gocacheprog", "-remote", withUser("s3://bucket")},
		{"gocacheprog", "-remote", "s3://bucket?key=" + secret},
		{"gocacheprog", "-remote", endpoint, "-remote-header", secret},
		{"gocacheprog", "-remote", endpoint, "-remote-header", "Bearer " + secret + ": x"},
		{"gocacheprog", "-remote", "s3://bucket", "-remote-header", "Bearer " + secret + ": x"},
		{"gocacheprog", "-remote", "s3://bucket", "-remote-header", "Authorization: " + secret},
		{"gocacheprog", "-remote", endpoint, "-remote-cert", "-----BEGIN " + secret},
		{"gocacheprog", "-remote", endpoint, "-remote-timeout", secret},
		{"gocacheprog", "-remote", endpoint, "-remote-wait", "-1s"},
		{"gocacheprog", "-remote", "file://"},
	} {
		if r := s.exits(exitUsage, args...); strings.Contains(r.out+r.err, secret) {
			t.Errorf("%q printed %+v", args, r)
		}
	}
	t.Setenv("LARDER_REMOTE", url)
	t.Setenv("LARDER_REMOTE_TOKEN", secret)
	if help := s.ok("save", "-remote", url, "-h"); strings.Contains(help, secret) {
		t.Errorf("help printed:\n%s", help)
	}
}
