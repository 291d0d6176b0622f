package s3remote

import (
	"encoding/xml"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/credentials"
	"github.com/aws/aws-sdk-go-v2/service/s3"
)

const (
	accessKey    = "TESTACCESSKEY"
	sessionToken = "TESTSESSIONTOKEN"

	mockPartSize = 5 << 10 // the least that the mock takes, where S3 wants 5 MiB
)

// newClient reads no configuration, so it looks nowhere else for credentials,
// an instance's metadata service included.
func newClient(endpoint string, httpClient s3.HTTPClient) *s3.Client {
	return s3.New(s3.Options{
		BaseEndpoint: aws.String(endpoint),
		UsePathStyle: true,
		Region:       "us-east-1",
		Credentials:  credentials.NewStaticCredentialsProvider(accessKey, "secret", sessionToken),
		HTTPClient:   httpClient,

		RetryMaxAttempts:           2,
		RequestChecksumCalculation: aws.RequestChecksumCalculationWhenSupported,
	})
}

// A MockS3 serves the path-style calls that a Remote makes, for one multipart
// upload at a time. It is exported for the example.
type MockS3 struct {
	refusePart string

	mu      sync.Mutex
	objects map[string][][]byte // by path, in parts
	parts   map[string][]byte   // by ETag; nil unless an upload is open
}

func refuse(w http.ResponseWriter, status int, code, message string) {
	w.WriteHeader(status)
	fmt.Fprintf(w, "<Error><Code>%s</Code><Message>%s</Message></Error>", code, message)
}

func (m *MockS3) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body := make([]byte, max(r.ContentLength, 0))
	if _, err := io.ReadFull(r.Body, body); err != nil || r.ContentLength < 0 {
		refuse(w, http.StatusLengthRequired, "MissingContentLength", "")
		return
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.objects == nil {
		m.objects = make(map[string][][]byte)
	}
	query := r.URL.Query()
	switch part := query.Get("partNumber"); {
	case strings.Contains(fmt.Sprint(r.Header), "X-Amz-Checksum"):
		refuse(w, http.StatusNotImplemented, "NotImplemented", "")
	case query.Has("uploads"):
		m.parts = make(map[string][]byte)
		fmt.Fprint(w, "<InitiateMultipartUploadResult><UploadId>id</UploadId></InitiateMultipartUploadResult>")
	case query.Has("uploadId") && (m.parts == nil || query.Get("uploadId") != "id"):
		refuse(w, http.StatusNotFound, "NoSuchUpload", "")
	case part != "" && part == m.refusePart:
		refuse(w, http.StatusForbidden, "AccessDenied", "")
	case part != "":
		m.parts["etag"+part] = body
		w.Header().Set("ETag", "etag"+part)
	case r.Method == http.MethodPost:
		m.complete(w, r.URL.Path, body)
	case r.Method == http.MethodDelete:
		m.parts = nil
		w.WriteHeader(http.StatusNoContent)
	case r.Method == http.MethodPut:
		m.objects[r.URL.Path] = [][]byte{body}
	case m.objects[r.URL.Path] == nil:
		refuse(w, http.StatusNotFound, "NoSuchKey", "")
	default:
		for _, b := range m.objects[r.URL.Path] {
			_, _ = w.Write(b)
		}
	}
}

func (m *MockS3) complete(w http.ResponseWriter, path string, body []byte) {
	var list struct {
		Part []struct {
			PartNumber int
			ETag       string
		}
	}
	if err := xml.Unmarshal(body, &list); err != nil {
		refuse(w, http.StatusBadRequest, "MalformedXML", "")
		return
	}
	var object [][]byte
	for i, p := range list.Part {
		if p.PartNumber != i+1 || p.ETag != fmt.Sprint("etag", i+1) || i+1 < len(list.Part) && len(m.parts[p.ETag]) < mockPartSize {
			refuse(w, http.StatusBadRequest, "InvalidPart", "")
			return
		}
		object = append(object, m.parts[p.ETag])
	}
	m.objects[path], m.parts = object, nil
	fmt.Fprint(w, "<CompleteMultipartUploadResult></CompleteMultipartUploadResult>")
}
