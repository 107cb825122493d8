// Command s3 opens a volume on a loopback server that has no bucket.
package main

import (
	"context"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"

	"github.com/aws/aws-sdk-go-v2/aws"
	sdk "github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/nfswrite/nfswrite/backend/s3"
)

func main() {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		http.Error(w, "<Error><Code>NoSuchBucket</Code></Error>", http.StatusNotFound)
	}))
	defer server.Close()
	client := sdk.New(sdk.Options{
		BaseEndpoint: aws.String(server.URL), Region: "us-east-1", UsePathStyle: true,
		Credentials: aws.CredentialsProviderFunc(func(context.Context) (aws.Credentials, error) {
			return aws.Credentials{AccessKeyID: "made-up", SecretAccessKey: "made-up"}, nil
		}),
	})
	_, err := s3.Open(context.Background(), client, "absent", "volume", s3.Options{})
	if err == nil || !strings.Contains(err.Error(), "absent") {
		log.Fatalf("the error does not name the bucket: %v", err)
	}
	fmt.Println("a missing bucket was named")
}
