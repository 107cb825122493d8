package v3

import (
	"context"
	"errors"
	"io"
	"time"

	"github.com/buildbarn/go-xdr/pkg/protocols/nfsv3"
)

// FH returns f's handle, for the arguments of [File.Call].
func (f File) FH() nfsv3.NfsFh3 { return nfsv3.NfsFh3{Data: f.Handle} }

func (f File) entry(name string) nfsv3.Diropargs3 { return nfsv3.Diropargs3{Dir: f.FH(), Name: name} }

// Change is the attributes to set. Nil fields and the zero time are left alone.
type Change struct {
	Mode, UID *uint32
	Size      *uint64
	Mtime     time.Time
}

func (c Change) sattr() nfsv3.Sattr3 {
	s := nfsv3.Sattr3{
		Mode: &nfsv3.SetMode3_default{}, Uid: &nfsv3.SetUid3_default{}, Gid: &nfsv3.SetGid3_default{},
		Size: &nfsv3.SetSize3_default{}, Atime: &nfsv3.SetAtime_default{}, Mtime: &nfsv3.SetMtime_default{},
	}
	if c.Mode != nil {
		s.Mode = &nfsv3.SetMode3_TRUE{Mode: *c.Mode}
	}
	if c.UID != nil {
		s.Uid = &nfsv3.SetUid3_TRUE{Uid: *c.UID}
	}
	if c.Size != nil {
		s.Size = &nfsv3.SetSize3_TRUE{Size: *c.Size}
	}
	if !c.Mtime.IsZero() {
		mtime := nfsv3.Nfstime3{Seconds: uint32(c.Mtime.Unix()), Nseconds: uint32(c.Mtime.Nanosecond())}
		s.Mtime = &nfsv3.SetMtime_SET_TO_CLIENT_TIME{Mtime: mtime}
	}
	return s
}

// Getattr is GETATTR.
func (f File) Getattr(ctx context.Context) (nfsv3.Fattr3, error) {
	reply, err := f.Call(ctx, ProcGetattr, &nfsv3.Getattr3args{Object: f.FH()})
	res, err := decode[*nfsv3.Getattr3res_NFS3_OK](reply, err, nfsv3.ReadGetattr3res)
	if err != nil {
		return nfsv3.Fattr3{}, err
	}
	return res.Resok.ObjAttributes, nil
}

// Setattr is SETATTR with no guard.
func (f File) Setattr(ctx context.Context, change Change) error {
	args := &nfsv3.Setattr3args{Object: f.FH(), NewAttributes: change.sattr(), Guard: &nfsv3.Sattrguard3_FALSE{}}
	reply, err := f.Call(ctx, ProcSetattr, args)
	_, err = decode[*nfsv3.Setattr3res_NFS3_OK](reply, err, nfsv3.ReadSetattr3res)
	return err
}

// Fsinfo is FSINFO.
func (f File) Fsinfo(ctx context.Context) (nfsv3.Fsinfo3resok, error) {
	reply, err := f.Call(ctx, ProcFsinfo, &nfsv3.Fsinfo3args{Fsroot: f.FH()})
	res, err := decode[*nfsv3.Fsinfo3res_NFS3_OK](reply, err, nfsv3.ReadFsinfo3res)
	if err != nil {
		return nfsv3.Fsinfo3resok{}, err
	}
	return res.Resok, nil
}

// Lookup is LOOKUP in the directory f.
func (f File) Lookup(ctx context.Context, name string) (File, error) {
	reply, err := f.Call(ctx, ProcLookup, &nfsv3.Lookup3args{What: f.entry(name)})
	res, err := decode[*nfsv3.Lookup3res_NFS3_OK](reply, err, nfsv3.ReadLookup3res)
	if err != nil {
		return File{}, err
	}
	return File{RPC: f.RPC, Handle: res.Resok.Object.Data}, nil
}

// Create is a GUARDED CREATE in the directory f.
func (f File) Create(ctx context.Context, name string, mode uint32) (File, error) {
	return f.CreateHow(ctx, name, &nfsv3.Createhow3_GUARDED{ObjAttributes: Change{Mode: &mode}.sattr()})
}

// CreateHow is any CREATE in the directory f.
func (f File) CreateHow(ctx context.Context, name string, how nfsv3.Createhow3) (File, error) {
	reply, err := f.Call(ctx, ProcCreate, &nfsv3.Create3args{Where: f.entry(name), How: how})
	res, err := decode[*nfsv3.Create3res_NFS3_OK](reply, err, nfsv3.ReadCreate3res)
	if err != nil {
		return File{}, err
	}
	return f.made(ctx, name, res.Resok.Obj)
}

// Mkdir is MKDIR in the directory f.
func (f File) Mkdir(ctx context.Context, name string, mode uint32) (File, error) {
	reply, err := f.Call(ctx, ProcMkdir, &nfsv3.Mkdir3args{Where: f.entry(name), Attributes: Change{Mode: &mode}.sattr()})
	res, err := decode[*nfsv3.Mkdir3res_NFS3_OK](reply, err, nfsv3.ReadMkdir3res)
	if err != nil {
		return File{}, err
	}
	return f.made(ctx, name, res.Resok.Obj)
}

// made returns a new object, whose handle a server may leave out of its reply.
func (f File) made(ctx context.Context, name string, handle nfsv3.PostOpFh3) (File, error) {
	if present, ok := handle.(*nfsv3.PostOpFh3_TRUE); ok {
		return File{RPC: f.RPC, Handle: present.Handle.Data}, nil
	}
	return f.Lookup(ctx, name)
}

// Symlink is SYMLINK in the directory f.
func (f File) Symlink(ctx context.Context, name, target string) error {
	data := nfsv3.Symlinkdata3{SymlinkAttributes: Change{}.sattr(), SymlinkData: target}
	return f.do(ctx, ProcSymlink, &nfsv3.Symlink3args{Where: f.entry(name), Symlink: data})
}

// Link is LINK: it gives file a name in the directory f.
func (f File) Link(ctx context.Context, name string, file File) error {
	return f.do(ctx, ProcLink, &nfsv3.Link3args{File: file.FH(), Link: f.entry(name)})
}

// Remove is REMOVE in the directory f.
func (f File) Remove(ctx context.Context, name string) error {
	return f.do(ctx, ProcRemove, &nfsv3.Remove3args{Object: f.entry(name)})
}

// Rmdir is RMDIR in the directory f.
func (f File) Rmdir(ctx context.Context, name string) error {
	return f.do(ctx, ProcRmdir, &nfsv3.Rmdir3args{Object: f.entry(name)})
}

// Rename is RENAME from the directory f.
func (f File) Rename(ctx context.Context, name string, toDir File, toName string) error {
	return f.do(ctx, ProcRename, &nfsv3.Rename3args{From: f.entry(name), To: toDir.entry(toName)})
}

func (f File) do(ctx context.Context, proc uint32, args io.WriterTo) error {
	_, err := f.Call(ctx, proc, args)
	return err
}

// ReadAll READs the whole file.
func (f File) ReadAll(ctx context.Context) ([]byte, error) {
	var all []byte
	for {
		reply, err := f.Call(ctx, ProcRead, &nfsv3.Read3args{File: f.FH(), Offset: uint64(len(all)), Count: 1 << 20})
		res, err := decode[*nfsv3.Read3res_NFS3_OK](reply, err, nfsv3.ReadRead3res)
		if err != nil {
			return nil, err
		}
		all = append(all, res.Resok.Data...)
		if res.Resok.Eof {
			return all, nil
		}
		if len(res.Resok.Data) == 0 {
			return nil, errors.New("READ returned neither data nor the end of the file")
		}
	}
}
