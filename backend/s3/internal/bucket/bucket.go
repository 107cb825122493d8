// Package bucket makes the requests of one volume. Keys are relative to its
// prefix, each request has a time limit, and each error names its object and is
// marked with backend.Held or backend.Temporary.
package bucket

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"

	"github.com/nfswrite/nfswrite/backend"
)

const (
	// bytesPerTimeout is how much a request may carry for each time limit that it is given.
	bytesPerTimeout = 16 << 20
	maxDeleteKeys   = 1000

	conflictAttempts   = 6
	firstConflictDelay = 10 * time.Millisecond
)

// Bucket is a prefix in a bucket.
type Bucket struct {
	client       *s3.Client
	name, prefix string
	timeout      time.Duration
}

// New returns the Bucket for prefix, whose outer slashes do not count.
func New(client *s3.Client, name, prefix string, timeout time.Duration) *Bucket {
	if prefix = strings.Trim(prefix, "/"); prefix != "" {
		prefix += "/"
	}
	return &Bucket{client: client, name: name, prefix: prefix, timeout: timeout}
}

// CheckPrefix refuses a prefix under which a listing may not show what was put:
// some stores clean keys as paths, and XML cannot carry every character.
func CheckPrefix(prefix string) error {
	name := strings.Trim(prefix, "/")
	if name != "" && (name == "." || !fs.ValidPath(name) || strings.ContainsFunc(name, unicode.IsControl)) {
		return fmt.Errorf(`the prefix %q must be UTF-8, with no control character and no empty, "." or ".." part`, prefix)
	}
	return nil
}

// URL names a key in messages.
func (b *Bucket) URL(key string) string { return "s3://" + b.name + "/" + b.prefix + key }

// Blame adds the name of an object to an error about its contents.
func (b *Bucket) Blame(key string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %w", b.URL(key), err)
}

// do runs a request that carries about size bytes.
func (b *Bucket) do(ctx context.Context, verb, key string, size int64, request func(context.Context) error) error {
	limited, cancel := context.WithTimeout(ctx, b.timeout*time.Duration(1+size/bytesPerTimeout))
	defer cancel()
	err := request(limited)
	switch {
	case err == nil:
		return nil
	case ctx.Err() != nil:
		return ctx.Err()
	}
	return classify(verb+" "+b.URL(key), err)
}

// Body is the contents of an object.
type Body interface {
	io.ReaderAt
	Size() int64
}

// Put stores body at key. Nothing reads body once Put has returned.
func (b *Bucket) Put(ctx context.Context, key string, body Body) error {
	return b.put(ctx, key, body, nil)
}

func (b *Bucket) put(ctx context.Context, key string, body Body, ifNoneMatch *string) error {
	lent := &loan{body: body}
	defer lent.end()
	return b.do(ctx, "put", key, body.Size(), func(ctx context.Context) error {
		_, err := b.client.PutObject(ctx, &s3.PutObjectInput{
			Bucket:        &b.name,
			Key:           aws.String(b.prefix + key),
			Body:          io.NewSectionReader(lent, 0, body.Size()),
			ContentLength: aws.Int64(body.Size()),
			IfNoneMatch:   ifNoneMatch,
		})
		return err
	})
}

// PutIfAbsent stores body unless the key exists. False does not mean that
// somebody else stored it: an earlier attempt, perhaps the client's own retry,
// may have. After an error the body may have been stored, or may be later.
func (b *Bucket) PutIfAbsent(ctx context.Context, key string, body []byte) (stored bool, err error) {
	for attempt := 1; ; attempt++ {
		err = b.put(ctx, key, bytes.NewReader(body), aws.String("*"))
		switch status := StatusOf(err); {
		case status == http.StatusPreconditionFailed:
			return false, nil
		case status != http.StatusConflict || attempt == conflictAttempts:
			return err == nil, err
		}
		select {
		case <-time.After(firstConflictDelay << (attempt - 1)):
		case <-ctx.Done():
			return false, ctx.Err()
		}
	}
}

// Get returns an object of at most limit bytes. The time limit allows for the
// expected size.
func (b *Bucket) Get(ctx context.Context, key string, expected, limit int64) (body []byte, err error) {
	err = b.do(ctx, "get", key, min(expected, limit), func(ctx context.Context) error {
		out, err := b.client.GetObject(ctx, &s3.GetObjectInput{Bucket: &b.name, Key: aws.String(b.prefix + key)}, ownChecksums)
		if err != nil {
			return err
		}
		defer out.Body.Close()
		if aws.ToInt64(out.ContentLength) > limit {
			return errWrongLength
		}
		if body, err = io.ReadAll(io.LimitReader(out.Body, limit+1)); int64(len(body)) > limit {
			return errWrongLength
		}
		return err
	})
	return body, err
}

// GetRange returns exactly the bytes of an object in r.
func (b *Bucket) GetRange(ctx context.Context, key string, r backend.Range) ([]byte, error) {
	body := make([]byte, r.Len())
	return body, b.do(ctx, "get", key, int64(len(body)), func(ctx context.Context) error {
		out, err := b.client.GetObject(ctx, &s3.GetObjectInput{
			Bucket: &b.name,
			Key:    aws.String(b.prefix + key),
			Range:  aws.String(fmt.Sprintf("bytes=%d-%d", r.Start, r.End-1)),
		}, ownChecksums)
		if err != nil {
			return err
		}
		defer out.Body.Close()
		if out.ContentLength != nil && *out.ContentLength != int64(len(body)) {
			return errWrongLength
		}
		_, err = io.ReadFull(out.Body, body)
		return err
	})
}

// ownChecksums keeps the client from checking what we check ourselves: it would
// log a warning for each range, and report damage as if the connection had failed.
func ownChecksums(o *s3.Options) {
	o.ResponseChecksumValidation = aws.ResponseChecksumValidationWhenRequired
}

// List calls visit, in order, for each object in dir whose key sorts after the
// given one, which may be empty.
func (b *Bucket) List(ctx context.Context, dir, after string, visit func(key string, size int64)) error {
	in := &s3.ListObjectsV2Input{Bucket: &b.name, Prefix: aws.String(b.prefix + dir)}
	if after != "" {
		in.StartAfter = aws.String(b.prefix + after)
	}
	for {
		var page *s3.ListObjectsV2Output
		err := b.do(ctx, "list", dir, 0, func(ctx context.Context) (err error) {
			page, err = b.client.ListObjectsV2(ctx, in)
			return err
		})
		if err != nil {
			return err
		}
		for _, o := range page.Contents {
			visit(strings.TrimPrefix(aws.ToString(o.Key), b.prefix), aws.ToInt64(o.Size))
		}
		if !aws.ToBool(page.IsTruncated) {
			return nil
		}
		if next := aws.ToString(page.NextContinuationToken); next == "" || next == aws.ToString(in.ContinuationToken) {
			return backend.Held(fmt.Errorf("list %s: the store cut the listing short, with no way to go on", b.URL(dir)))
		}
		in.ContinuationToken = page.NextContinuationToken
	}
}

// Delete deletes objects, and returns the keys of those that may be left.
func (b *Bucket) Delete(ctx context.Context, keys []string) (left []string, err error) {
	done := 0
	for batch := range slices.Chunk(keys, maxDeleteKeys) {
		refused, requestErr := b.deleteBatch(ctx, batch)
		if requestErr != nil {
			return append(left, keys[done:]...), errors.Join(err, requestErr)
		}
		done += len(batch)
		for _, failure := range refused {
			key, code := strings.TrimPrefix(aws.ToString(failure.Key), b.prefix), aws.ToString(failure.Code)
			if code == "NoSuchKey" || !slices.Contains(batch, key) {
				continue
			}
			if left = append(left, key); err == nil {
				err = backend.Held(fmt.Errorf("delete %s: %s: %s", b.URL(key), code, aws.ToString(failure.Message)))
			}
		}
	}
	return left, err
}

// deleteBatch returns the failures that a successful request reports key by key.
func (b *Bucket) deleteBatch(ctx context.Context, keys []string) (refused []types.Error, err error) {
	request := &types.Delete{Quiet: aws.Bool(true)}
	for _, key := range keys {
		request.Objects = append(request.Objects, types.ObjectIdentifier{Key: aws.String(b.prefix + key)})
	}
	err = b.do(ctx, "delete from", "", 0, func(ctx context.Context) error {
		out, err := b.client.DeleteObjects(ctx, &s3.DeleteObjectsInput{Bucket: &b.name, Delete: request})
		if err == nil {
			refused = out.Errors
		}
		return err
	})
	return refused, err
}
