package s3

import (
	"context"
	"io"
	"testing"
	"testing/synctest"
	"time"

	awss3 "github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/smithy-go/middleware"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nfswrite/nfswrite/backend"
	"github.com/nfswrite/nfswrite/backend/s3/internal/fakestore"
	"github.com/nfswrite/nfswrite/backend/s3/internal/format"
)

func TestUploadedBuffersServeLaterWritesUntilTheNextTick(t *testing.T) {
	inBubble(t, func(t *testing.T, store *fakestore.Store) {
		s := start(t, store)
		s.commit("f", 0, random(1, 32*kib))
		assert.EqualValues(t, 32*kib, s.spare.Bytes())
		s.write("g", 0, random(2, 32*kib))
		assert.Zero(t, s.spare.Bytes())
		require.NoError(t, s.sync("g"))
		s.requireHas("f", random(1, 32*kib))
		s.requireHas("g", random(2, 32*kib))

		time.Sleep(small.collectEvery)
		synctest.Wait()
		assert.Zero(t, s.spare.Bytes())
	})
}

func TestFailedUploadKeepsItsBuffers(t *testing.T) {
	inBubble(t, func(t *testing.T, store *fakestore.Store) {
		s := start(t, store)
		s.write("f", 0, random(1, 32*kib))
		s.SetHook(on("PUT", format.DataDir, once(broken)))
		require.ErrorIs(t, s.sync("f"), backend.ErrTemporary)
		s.commit("g", 0, random(2, 32*kib))
		require.NoError(t, s.sync("f"))
		start(t, store).requireHas("f", random(1, 32*kib))
	})
}

func TestClientCannotReadABodyAfterItsRequest(t *testing.T) {
	inBubble(t, func(t *testing.T, store *fakestore.Store) {
		bodies := make(chan io.Reader, 100)
		keep := middleware.InitializeMiddlewareFunc("keep", func(
			ctx context.Context, in middleware.InitializeInput, next middleware.InitializeHandler,
		) (middleware.InitializeOutput, middleware.Metadata, error) {
			if put, ok := in.Parameters.(*awss3.PutObjectInput); ok && put.IfNoneMatch == nil {
				bodies <- put.Body
			}
			return next.HandleInitialize(ctx, in)
		})
		link := store.Link(awss3.WithAPIOptions(func(stack *middleware.Stack) error {
			return stack.Initialize.Add(keep, middleware.Before)
		}))
		startTuned(t, link, small).commit("f", 0, random(1, 32*kib))

		body, ok := (<-bodies).(io.ReaderAt)
		require.True(t, ok)
		n, err := body.ReadAt(make([]byte, 100), 0)
		require.Error(t, err)
		assert.Zero(t, n)
	})
}
