// Package awstest keeps the AWS SDK on loopback in tests.
package awstest

import (
	"os"
	"strings"
	"testing"
)

// refusingProxy is a port that only root could listen on, and nothing does.
const refusingProxy = "http://127.0.0.1:1"

// Env returns the variables that send every request of the SDK to endpoint, and
// any request for another host to a proxy that refuses. Requests to loopback
// never go through a proxy.
func Env(endpoint string) []string {
	return []string{
		"AWS_ENDPOINT_URL=" + endpoint,
		"AWS_ENDPOINT_URL_STS=" + endpoint, // the client that assumes roles disregards the first
		"AWS_EC2_METADATA_DISABLED=true",
		"AWS_CONFIG_FILE=" + os.DevNull,
		"AWS_SHARED_CREDENTIALS_FILE=" + os.DevNull,
		"HTTP_PROXY=" + refusingProxy, "http_proxy=" + refusingProxy,
		"HTTPS_PROXY=" + refusingProxy, "https_proxy=" + refusingProxy,
		"NO_PROXY=", "no_proxy=",
	}
}

// Confine sets [Env] until the test ends, and clears the machine's own settings.
func Confine(t *testing.T, endpoint string) { confine(endpoint, t.Setenv) }

// ConfineProcess is for TestMain. net/http reads the proxy variables only once,
// so a test that sets them may come too late.
func ConfineProcess() {
	confine(refusingProxy, func(name, value string) { _ = os.Setenv(name, value) })
}

func confine(endpoint string, setenv func(name, value string)) {
	for _, variable := range os.Environ() {
		if name, _, _ := strings.Cut(variable, "="); strings.HasPrefix(name, "AWS_") {
			setenv(name, "")
		}
	}
	for _, variable := range Env(endpoint) {
		name, value, _ := strings.Cut(variable, "=")
		setenv(name, value)
	}
}
