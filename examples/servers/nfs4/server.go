package main

import (
	"context"
	"time"

	"github.com/nfswrite/nfswrite/examples/servers/internal/export"
	"github.com/nfswrite/nfswrite/nfs4"
	"github.com/nfswrite/nfswrite/nfsd"
)

// lease is also the grace period, for which a restart holds up I/O. So it is
// shorter than the usual 90 seconds.
const lease = 15 * time.Second

// server joins the export's names and Volume to the library's state and handler.
type server struct {
	*export.Export
	state  *nfs4.State
	writes *nfs4.Handler
	mark   graceMark
}

func newServer(e *export.Export) (*server, error) {
	state, err := nfs4.NewState(nfs4.StateOptions{Lease: lease})
	if err != nil {
		return nil, err
	}
	writes, err := nfs4.NewHandler(e.Volume(), nfs4.Options{
		State:   state,
		Resolve: e.Resolve,
		Authorize: func(ctx context.Context, r nfsd.Request) error {
			// The export clears the set-id bits when it allows a write of some bytes.
			// That must wait until the stateid has been checked.
			empty := r
			empty.Count = 0
			if err := e.Authorize(ctx, empty); err != nil {
				return err
			}
			return e.InjectFaults(ctx, r)
		},
		BeforeWrite: e.Authorize,
	})
	if err != nil {
		return nil, err
	}
	files, _, err := e.Handler().FromHandle([]byte(e.Root))
	if err != nil {
		return nil, err
	}
	s := &server{Export: e, state: state, writes: writes, mark: graceMark{dir: files.Root()}}
	if s.mark.needsGrace() {
		e.Logger.Info("clients may reclaim: new opens, locks and I/O must wait", "grace", lease)
	} else {
		state.EndGrace()
	}
	return s, nil
}
