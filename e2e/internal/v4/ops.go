package v4

import (
	"context"
	"encoding/binary"
	"fmt"
	"math"
	"time"

	"github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"

	"github.com/nfswrite/nfswrite"
)

var _ nfswrite.Store = File{}

// Write sends one WRITE.
func (f File) Write(ctx context.Context, offset uint64, data []byte, stable nfswrite.Stable) (nfswrite.WriteResult, error) {
	args := nfsv4.Write4args{Stateid: f.Stateid, Offset: offset, Stable: nfsv4.StableHow4(stable)}
	res, err := f.send(ctx, []nfsv4.NfsArgop4{&nfsv4.NfsArgop4_OP_WRITE{Opwrite: args}}, data)
	if err != nil {
		return nfswrite.WriteResult{}, err
	}
	ok := res[0].(*nfsv4.NfsResop4_OP_WRITE).Opwrite.(*nfsv4.Write4res_NFS4_OK).Resok4
	return nfswrite.WriteResult{Count: ok.Count, Committed: nfswrite.Stable(ok.Committed), Verifier: ok.Writeverf}, nil
}

// Commit sends one COMMIT.
func (f File) Commit(ctx context.Context, offset uint64, count uint32) (nfswrite.CommitResult, error) {
	res, err := f.Do(ctx, &nfsv4.NfsArgop4_OP_COMMIT{Opcommit: nfsv4.Commit4args{Offset: offset, Count: count}})
	if err != nil {
		return nfswrite.CommitResult{}, err
	}
	return nfswrite.CommitResult{Verifier: res[0].(*nfsv4.NfsResop4_OP_COMMIT).Opcommit.(*nfsv4.Commit4res_NFS4_OK).Resok4.Writeverf}, nil
}

// Open opens name in f for reading and writing, as a new owner, and creates it as
// how says.
func (f File) Open(ctx context.Context, name string, how nfsv4.Createhow4, deny uint32) (File, error) {
	file, res, err := f.follow(ctx, &nfsv4.NfsArgop4_OP_OPEN{Opopen: nfsv4.Open4args{
		ShareAccess: nfsv4.OPEN4_SHARE_ACCESS_BOTH, ShareDeny: deny, Owner: nfsv4.StateOwner4{Clientid: f.Client, Owner: freshName()},
		Openhow: &nfsv4.Openflag4_OPEN4_CREATE{How: how}, Claim: &nfsv4.OpenClaim4_CLAIM_NULL{File: name},
	}})
	if err != nil {
		return file, err
	}
	opened := res[0].(*nfsv4.NfsResop4_OP_OPEN).Opopen.(*nfsv4.Open4res_NFS4_OK).Resok4
	if file.Stateid = opened.Stateid; opened.Rflags&nfsv4.OPEN4_RESULT_CONFIRM == 0 {
		return file, nil
	}
	res, err = file.Do(ctx, &nfsv4.NfsArgop4_OP_OPEN_CONFIRM{OpopenConfirm: nfsv4.OpenConfirm4args{OpenStateid: opened.Stateid, Seqid: 1}})
	if err == nil {
		file.Stateid = res[0].(*nfsv4.NfsResop4_OP_OPEN_CONFIRM).OpopenConfirm.(*nfsv4.OpenConfirm4res_NFS4_OK).Resok4.OpenStateid
	}
	return file, err
}

// Create opens name in f, and creates it if it is missing.
func (f File) Create(ctx context.Context, name string, mode uint32) (File, error) {
	return f.Open(ctx, name, &nfsv4.Createhow4_UNCHECKED4{Createattrs: Mode(mode)}, nfsv4.OPEN4_SHARE_DENY_NONE)
}

// Close closes a file that Open returned.
func (f File) Close(ctx context.Context) error {
	_, err := f.Do(ctx, &nfsv4.NfsArgop4_OP_CLOSE{Opclose: nfsv4.Close4args{OpenStateid: f.Stateid, Seqid: 2}})
	return err
}

// Make creates anything but a regular file.
func (f File) Make(ctx context.Context, name string, kind nfsv4.Createtype4) (File, error) {
	made, _, err := f.follow(ctx, &nfsv4.NfsArgop4_OP_CREATE{Opcreate: nfsv4.Create4args{Objtype: kind, Objname: name}})
	return made, err
}

// Lookup returns the file that has name in f.
func (f File) Lookup(ctx context.Context, name string) (File, error) {
	found, _, err := f.follow(ctx, &nfsv4.NfsArgop4_OP_LOOKUP{Oplookup: nfsv4.Lookup4args{Objname: name}})
	return found, err
}

// Remove removes name from f.
func (f File) Remove(ctx context.Context, name string) error {
	_, err := f.Do(ctx, &nfsv4.NfsArgop4_OP_REMOVE{Opremove: nfsv4.Remove4args{Target: name}})
	return err
}

// Rename moves name in f to newName in dir.
func (f File) Rename(ctx context.Context, name string, dir File, newName string) error {
	_, err := f.Do(ctx, &nfsv4.NfsArgop4_OP_SAVEFH{}, dir.put(),
		&nfsv4.NfsArgop4_OP_RENAME{Oprename: nfsv4.Rename4args{Oldname: name, Newname: newName}})
	return err
}

// TestLock fails with NFS4ERR_DENIED if anyone has a lock on f.
func (f File) TestLock(ctx context.Context) error {
	_, err := f.Do(ctx, &nfsv4.NfsArgop4_OP_LOCKT{Oplockt: nfsv4.Lockt4args{
		Locktype: nfsv4.WRITE_LT, Length: math.MaxUint64, Owner: nfsv4.StateOwner4{Clientid: f.Client, Owner: freshName()},
	}})
	return err
}

// Getattr returns one attribute, encoded.
func (f File) Getattr(ctx context.Context, attr int) ([]byte, error) {
	res, err := f.Do(ctx, &nfsv4.NfsArgop4_OP_GETATTR{Opgetattr: nfsv4.Getattr4args{AttrRequest: bitmap(attr)}})
	if err != nil {
		return nil, err
	}
	value := res[0].(*nfsv4.NfsResop4_OP_GETATTR).Opgetattr.(*nfsv4.Getattr4res_NFS4_OK).Resok4.ObjAttributes.AttrVals
	if len(value) == 0 {
		return nil, fmt.Errorf("attribute %d is not supported", attr)
	}
	return value, nil
}

// Setattr sets what [Mode], [Size], [Owner] or [Mtime] returned.
func (f File) Setattr(ctx context.Context, attrs nfsv4.Fattr4) error {
	_, err := f.Do(ctx, &nfsv4.NfsArgop4_OP_SETATTR{Opsetattr: nfsv4.Setattr4args{Stateid: f.Stateid, ObjAttributes: attrs}})
	return err
}

// Mode is the attribute of that name.
func Mode(mode uint32) nfsv4.Fattr4 {
	return nfsv4.Fattr4{Attrmask: bitmap(nfsv4.FATTR4_MODE), AttrVals: binary.BigEndian.AppendUint32(nil, mode)}
}

// Size is the attribute of that name.
func Size(size uint64) nfsv4.Fattr4 {
	return nfsv4.Fattr4{Attrmask: bitmap(nfsv4.FATTR4_SIZE), AttrVals: binary.BigEndian.AppendUint64(nil, size)}
}

// Owner is the attribute of that name.
func Owner(uid uint32) nfsv4.Fattr4 {
	name := fmt.Append(nil, uid)
	value := append(binary.BigEndian.AppendUint32(nil, uint32(len(name))), name...)
	return nfsv4.Fattr4{Attrmask: bitmap(nfsv4.FATTR4_OWNER), AttrVals: append(value, make([]byte, -len(name)&3)...)}
}

// Mtime is the attribute time_modify_set, in whole seconds.
func Mtime(t time.Time) nfsv4.Fattr4 {
	value := &nfsv4.Settime4_SET_TO_CLIENT_TIME4{Time: nfsv4.Nfstime4{Seconds: t.Unix()}}
	return nfsv4.Fattr4{Attrmask: bitmap(nfsv4.FATTR4_TIME_MODIFY_SET), AttrVals: encode(value)}
}

func bitmap(attr int) []uint32 {
	words := make([]uint32, attr/32+1)
	words[attr/32] = 1 << (attr % 32)
	return words
}
