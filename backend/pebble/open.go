package pebble

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"
	"sync"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
)

// Open opens the database in the directory path, and makes both if need be. It
// refuses a database that is in use ([ErrLocked]), and one that holds anything but
// a volume with no prefix in a known format ([ErrUnknownFormat]).
func Open(path string, opts Options) (*Backend, error) {
	b, err := open(path, opts)
	if err != nil {
		return nil, fmt.Errorf("open pebble database %q: %w", path, err)
	}
	return b, nil
}

func open(path string, opts Options) (*Backend, error) {
	opts, err := opts.resolve()
	if err != nil {
		return nil, err
	}
	if path == "" {
		return nil, fmt.Errorf("%w: the path is empty", fs.ErrInvalid)
	}
	if err := inspect(path, opts); err != nil {
		return nil, err
	}
	db, err := pebble.Open(path, opts.engine())
	if err != nil {
		return nil, err
	}
	b, err := attach(db, nil, opts)
	if err != nil {
		return nil, errors.Join(err, db.Close())
	}
	b.ownsDB = true
	b.room = &room{fs: opts.FS, path: path, reserve: opts.MinFreeBytes}
	return b, nil
}

// inspect checks an existing database without changing it. Opening it for writing
// would replay its log into tables, and might upgrade it.
func inspect(path string, opts Options) error {
	found, err := pebble.Peek(path, opts.FS)
	if errors.Is(err, fs.ErrNotExist) || err == nil && !found.Exists {
		return nil
	} else if err != nil {
		return err
	}
	engine := opts.engine()
	engine.ReadOnly = true
	db, err := pebble.Open(path, engine)
	if err != nil {
		return err
	}
	_, err = checkFormat(db, marker, span{})
	return errors.Join(err, db.Close())
}

// New keeps a volume in the caller's database, which must order keys by their
// bytes and stay open until the Backend is closed. Of opts it uses only Logger.
//
// All its keys start with prefix and then "\x00nfswrite", which prefix must not
// contain. So a prefix may be empty, or the start of another, or of the caller's
// own keys. New refuses a prefix that is in use ([ErrLocked]), a database with no
// write-ahead log ([ErrNoWAL]) and data of a later release ([ErrUnknownFormat]).
func New(db *pebble.DB, prefix []byte, opts Options) (*Backend, error) {
	opts, err := opts.resolve()
	var b *Backend
	if err == nil {
		b, err = attach(db, prefix, opts)
	}
	if err != nil {
		return nil, fmt.Errorf("open pebble prefix %q: %w", prefix, err)
	}
	return b, nil
}

// claims holds a claim for each open Backend. Two on the same keys would each
// overwrite the sizes that the other stored.
var claims sync.Map

type claim struct {
	db   *pebble.DB
	keys keyspace
}

func attach(db *pebble.DB, prefix []byte, opts Options) (*Backend, error) {
	switch {
	case db == nil:
		return nil, fmt.Errorf("%w: the database is nil", fs.ErrInvalid)
	case bytes.Contains(prefix, []byte(marker)):
		return nil, fmt.Errorf("%w: the prefix contains %q", fs.ErrInvalid, marker)
	}
	b := &Backend{db: db, keys: keyspace(prefix) + marker, log: wal{db: db, logger: opts.Logger}}
	if _, taken := claims.LoadOrStore(claim{db, b.keys}, nil); taken {
		return nil, fmt.Errorf("%w: another Backend has this prefix open", ErrLocked)
	}
	if err := b.prepare(); err != nil {
		claims.Delete(claim{db, b.keys})
		return nil, err
	}
	b.reclaimer = startReclaimer(&b.log)
	return b, nil
}

// prepare writes nothing until the database has proved fit.
func (b *Backend) prepare() error {
	exists, err := checkFormat(b.db, b.keys, b.keys.all())
	if err != nil {
		return err
	}
	if err := b.log.probe(); err != nil || exists {
		return err
	}
	batch := b.db.NewBatch()
	defer batch.Close()
	_ = batch.Set(b.keys.version(), encodeVersion(formatVersion), nil) // fails only for an indexed batch
	if err := b.log.apply(batch); err != nil {
		return err
	}
	return b.log.sync()
}

// checkFormat reports whether keys has a volume. If not, ours must have no key.
func checkFormat(db *pebble.DB, keys keyspace, ours span) (exists bool, err error) {
	value, closer, err := db.Get(keys.version())
	if err == nil {
		defer closer.Close()
		return true, checkVersion(value)
	} else if !errors.Is(err, pebble.ErrNotFound) {
		return false, err
	}
	iter, err := db.NewIter(&pebble.IterOptions{LowerBound: ours.start, UpperBound: ours.end})
	if err != nil {
		return false, err
	}
	if iter.First() {
		err = fmt.Errorf("%w: there is no version record, but there is the key %.64q", ErrUnknownFormat, iter.Key())
	}
	return false, errors.Join(err, iter.Close())
}

// lockFS explains a lock that is taken, which Pebble reports as a bare errno.
type lockFS struct{ vfs.FS }

func (l lockFS) Unwrap() vfs.FS { return l.FS }

func (l lockFS) Lock(name string) (io.Closer, error) {
	// Within a process, Pebble knows a lock only by the spelling of its path.
	if l.FS == vfs.Default {
		dir, err := filepath.Abs(filepath.Dir(name))
		if err == nil {
			dir, err = filepath.EvalSymlinks(dir)
		}
		if err != nil {
			return nil, err
		}
		name = filepath.Join(dir, filepath.Base(name))
	}
	lock, err := l.FS.Lock(name)
	if _, cannotCreate := errors.AsType[*fs.PathError](err); err != nil && !cannotCreate {
		return nil, fmt.Errorf("%w: another server has it open (%w)", ErrLocked, err)
	}
	return lock, err
}
