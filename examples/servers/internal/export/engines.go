package export

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"path/filepath"
	"strings"

	awshttp "github.com/aws/aws-sdk-go-v2/aws/transport/http"
	"github.com/aws/aws-sdk-go-v2/config"
	awss3 "github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/nfswrite/nfswrite/backend/pebble"
	"github.com/nfswrite/nfswrite/backend/s3"
)

var (
	pebbleKind = backendKind{prefix: "pebble:", argument: "PATH", open: openPebble}
	s3Kind     = backendKind{prefix: "s3://", argument: "BUCKET/PREFIX", open: openS3}
)

func openPebble(_ context.Context, path string) (storage, error) {
	b, err := pebble.Open(path, pebble.Options{Logger: slog.Default()})
	if err != nil {
		return storage{}, err
	}
	return storage{engine: b, closer: b}, nil
}

// checkDatabaseIsNotServed keeps clients from reading or removing Pebble's files.
func (c Config) checkDatabaseIsNotServed() error {
	path, ok := strings.CutPrefix(c.Backend, pebbleKind.prefix)
	if !ok {
		return nil
	}
	if rel, err := filepath.Rel(realPath(c.Dir), realPath(path)); err == nil && filepath.IsLocal(rel) {
		return fmt.Errorf("-backend %s is inside -dir, where clients could change it", c.Backend)
	}
	return nil
}

// realPath makes path absolute, and follows symlinks in the part that exists.
func realPath(path string) string {
	if absolute, err := filepath.Abs(path); err == nil {
		path = absolute
	}
	if resolved, err := filepath.EvalSymlinks(path); err == nil {
		return resolved
	}
	if parent := filepath.Dir(path); parent != path {
		return filepath.Join(realPath(parent), filepath.Base(path))
	}
	return path
}

// openS3 takes its keys, region and endpoint from the usual AWS_* variables and files.
func openS3(ctx context.Context, location string) (storage, error) {
	bucket, prefix, _ := strings.Cut(location, "/")
	if bucket == "" {
		return storage{}, errors.New("no bucket is named")
	}
	// The SDK keeps only 10 idle connections, fewer than concurrent commits use.
	httpClient := awshttp.NewBuildableClient().WithTransportOptions(func(t *http.Transport) {
		t.MaxIdleConns, t.MaxIdleConnsPerHost = 128, 128
	})
	settings, err := config.LoadDefaultConfig(ctx, config.WithHTTPClient(httpClient))
	if err != nil {
		return storage{}, fmt.Errorf("AWS configuration: %w", err)
	}
	if _, err := settings.Credentials.Retrieve(ctx); err != nil {
		return storage{}, fmt.Errorf("no keys; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY: %w", err)
	}
	client := awss3.NewFromConfig(settings, func(o *awss3.Options) {
		o.Region = cmp.Or(o.Region, "us-east-1")
		// Stores other than AWS seldom have a host name for each bucket.
		o.UsePathStyle = o.BaseEndpoint != nil
		o.DisableLogOutputChecksumValidationSkipped = true // the backend has checksums of its own
	})
	b, err := s3.Open(ctx, client, bucket, prefix, s3.Options{Logger: slog.Default()})
	if err != nil {
		return storage{}, err
	}
	return storage{engine: b, closer: b}, nil
}
