package remote

import (
	"cmp"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"net"
	"net/http"
	"net/url"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/larder/larder/derived"
	"github.com/larder/larder/derived/remote/httpremote"
	"github.com/larder/larder/internal/check"
)

const azureAccount = "team"

// signature returns the query of an account's shared access signature, with
// permission to read, write and create.
func signature(key string) string {
	const permissions, services, resources, version = "rwc", "b", "co", "2021-08-06"
	expiry := time.Now().Add(24 * time.Hour).UTC().Format(time.RFC3339)
	mac := hmac.New(sha256.New, []byte(key))
	// The empty fields are the start, the addresses, the protocols and the scope of encryption.
	mac.Write([]byte(strings.Join([]string{azureAccount, permissions, services, resources, "", expiry, "", "", version, "", ""}, "\n")))
	return url.Values{
		"sv": {version}, "ss": {services}, "srt": {resources}, "sp": {permissions}, "se": {expiry},
		"sig": {base64.StdEncoding.EncodeToString(mac.Sum(nil))},
	}.Encode()
}

func startAzurite(t *testing.T) server {
	address := freeAddress(t)
	host, port, err := net.SplitHostPort(address)
	check.OK(t, err)
	env := []string{"PATH=" + os.Getenv("PATH"), "AZURITE_ACCOUNTS=" + azureAccount + ":" + base64.StdEncoding.EncodeToString([]byte(password))}
	start(t, address, env, cmp.Or(os.Getenv("AZURITE"), "azurite-blob"),
		"--blobHost", host, "--blobPort", port, "--location", t.TempDir(), "--disableTelemetry", "--silent")

	container := func(password string) string {
		return "http://" + address + "/" + azureAccount + "/builds?" + signature(password)
	}
	request := check.Must(http.NewRequestWithContext(t.Context(), http.MethodPut, container(password)+"&restype=container", nil))
	answer, err := http.DefaultClient.Do(request)
	check.OK(t, err)
	check.OK(t, answer.Body.Close())
	check.Equal(t, "creating the container", answer.StatusCode, http.StatusCreated)
	return server{
		remote: func(_, password string) derived.Remote {
			return check.Must(httpremote.New(container(password), httpremote.Options{}))
		},
		command: func(_, password string) (string, []string) { return container(password), nil },
	}
}
