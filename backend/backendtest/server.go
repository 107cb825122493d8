package backendtest

import (
	"context"
	"errors"
	"sync"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/backend"
)

var errPowerCut = errors.New("the power is off")

// server is a Volume over the backend, with a way to come between them.
type server struct {
	*nfswrite.Volume
	trial *trial
	opts  nfswrite.Options

	mu       sync.Mutex
	calls    map[Op]int
	off      bool
	nextSync func(context.Context) error // runs before the next Sync, once
}

func (t *trial) serve(opts nfswrite.Options) *server {
	t.server = &server{trial: t, opts: opts}
	t.server.start()
	return t.server
}

func (s *server) start() {
	s.off, s.calls = false, map[Op]int{}
	volume, err := nfswrite.New(Inject(s.trial.Backend, Hooks{Before: s.before}), s.opts)
	must(err, "nfswrite.New")
	s.Volume = volume
}

func (s *server) before(ctx context.Context, call Call) error {
	s.mu.Lock()
	s.calls[call.Op]++
	off, hook := s.off, s.nextSync
	if call.Op == OpSync {
		s.nextSync = nil
	}
	s.mu.Unlock()
	switch {
	case off:
		return errPowerCut
	case call.Op == OpSync && hook != nil:
		return hook(ctx)
	}
	return nil
}

func (s *server) beforeNextSync(hook func(context.Context) error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.nextSync = hook
}

func (s *server) count(op Op) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.calls[op]
}

func (s *server) switchOff() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.off = true
}

// abandon closes the Volume's files without letting it flush them.
func (s *server) abandon() {
	s.switchOff()
	if s.Volume != nil {
		_ = s.Close(s.trial.ctx)
	}
}

// restart starts a new Volume: after a crash if the harness has one, and
// otherwise after a clean Close.
func (s *server) restart() {
	t := s.trial
	if t.can(crashing) {
		must(s.DeclareLoss(t.ctx, "crash", func() error {
			s.switchOff()
			return catch(t.crash)
		}), "crashing")
		s.abandon()
	} else {
		must(s.Close(t.ctx), "Volume.Close")
	}
	s.start()
}

// served is a file of a server, beside its model.
type served struct {
	*model
	server *server
	ctx    context.Context
}

func (s *server) newFile() served {
	return served{model: s.trial.create(s.trial.newID()), server: s, ctx: s.trial.ctx}
}

func (f served) file() nfswrite.File { return f.server.File(f.id) }

func (f served) tryWrite(offset uint64, length int, level backend.Stable) (res nfswrite.WriteResult, err error) {
	f.send(offset, length, func(p []byte) int {
		res, err = f.file().Write(f.ctx, offset, p, level)
		return int(res.Count)
	})
	return res, err
}

func (f served) write(offset uint64, length int, level backend.Stable) nfswrite.Verifier {
	res, err := f.tryWrite(offset, length, level)
	must(err, "WRITE of %d bytes at %d, %v", length, offset, level)
	expect(int(res.Count) == length, "a WRITE of %d bytes took %d", length, res.Count)
	expect(res.Committed >= level, "a WRITE at %v reached only %v", level, res.Committed)
	return res.Verifier
}

func (f served) commit(offset uint64, count uint32) nfswrite.Verifier {
	res, err := f.file().Commit(f.ctx, offset, count)
	must(err, "COMMIT(%d, %d)", offset, count)
	return res.Verifier
}

func (f served) stat() backend.Attr {
	attr, err := f.file().Attr(f.ctx)
	must(err, "GETATTR")
	return attr
}

func (f served) read(offset uint64, length int) []byte {
	p := scribble(make([]byte, length))
	res, err := f.file().Read(f.ctx, offset, p)
	must(err, "READ of %d bytes at %d", length, offset)
	return p[:res.Count]
}

func (f served) verifyAfterRestart() {
	f.server.restart()
	f.compare(f, "after a restart")
}

func expectOneVerifier(verifiers ...nfswrite.Verifier) {
	for _, v := range verifiers {
		expect(v == verifiers[0], "the replies have the verifiers %v; want one, since nothing was lost", verifiers)
	}
}
