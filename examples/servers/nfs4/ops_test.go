package main

import "github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"

// The operations that the tests send.

var (
	root      = &nfsv4.NfsArgop4_OP_PUTROOTFH{}
	getFH     = &nfsv4.NfsArgop4_OP_GETFH{}
	saveFH    = &nfsv4.NfsArgop4_OP_SAVEFH{}
	restoreFH = &nfsv4.NfsArgop4_OP_RESTOREFH{}
	readLink  = &nfsv4.NfsArgop4_OP_READLINK{}
	commit    = &nfsv4.NfsArgop4_OP_COMMIT{}

	anonymous nfsv4.Stateid4
)

func putFH(handle []byte) nfsv4.NfsArgop4 {
	return &nfsv4.NfsArgop4_OP_PUTFH{Opputfh: nfsv4.Putfh4args{Object: handle}}
}

func setClientID(name string) nfsv4.NfsArgop4 {
	return &nfsv4.NfsArgop4_OP_SETCLIENTID{Opsetclientid: nfsv4.Setclientid4args{Client: nfsv4.NfsClientId4{Id: []byte(name)}}}
}

func lookup(name string) nfsv4.NfsArgop4 {
	return &nfsv4.NfsArgop4_OP_LOOKUP{Oplookup: nfsv4.Lookup4args{Objname: name}}
}

func create(name string, kind nfsv4.Createtype4) nfsv4.NfsArgop4 {
	return &nfsv4.NfsArgop4_OP_CREATE{Opcreate: nfsv4.Create4args{Objname: name, Objtype: kind}}
}

func mkdir(name string) nfsv4.NfsArgop4 { return create(name, &nfsv4.Createtype4_NF4DIR{}) }

func symlink(name, target string) nfsv4.NfsArgop4 {
	return create(name, &nfsv4.Createtype4_NF4LNK{Linkdata: []byte(target)})
}

func remove(name string) nfsv4.NfsArgop4 {
	return &nfsv4.NfsArgop4_OP_REMOVE{Opremove: nfsv4.Remove4args{Target: name}}
}

func rename(from, to string) nfsv4.NfsArgop4 {
	return &nfsv4.NfsArgop4_OP_RENAME{Oprename: nfsv4.Rename4args{Oldname: from, Newname: to}}
}

func readDir(cookie uint64, dircount, maxcount uint32, set attrSet) nfsv4.NfsArgop4 {
	return &nfsv4.NfsArgop4_OP_READDIR{Opreaddir: nfsv4.Readdir4args{Cookie: cookie, Dircount: dircount, Maxcount: maxcount, AttrRequest: set.bitmap()}}
}

func write(stateid nfsv4.Stateid4, offset uint64, data string) nfsv4.NfsArgop4 {
	return &nfsv4.NfsArgop4_OP_WRITE{Opwrite: nfsv4.Write4args{Stateid: stateid, Offset: offset, Data: []byte(data)}}
}

func read(offset uint64, count uint32) nfsv4.NfsArgop4 {
	return &nfsv4.NfsArgop4_OP_READ{Opread: nfsv4.Read4args{Offset: offset, Count: count}}
}

func getAttr(set attrSet) nfsv4.NfsArgop4 {
	return &nfsv4.NfsArgop4_OP_GETATTR{Opgetattr: nfsv4.Getattr4args{AttrRequest: set.bitmap()}}
}

func fattr(attr int, value ...uint32) nfsv4.Fattr4 {
	return nfsv4.Fattr4{Attrmask: attrSet(1 << attr).bitmap(), AttrVals: words(value...)}
}

func setAttr(stateid nfsv4.Stateid4, attr int, value ...uint32) nfsv4.NfsArgop4 {
	return &nfsv4.NfsArgop4_OP_SETATTR{Opsetattr: nfsv4.Setattr4args{Stateid: stateid, ObjAttributes: fattr(attr, value...)}}
}

func closeOp(stateid nfsv4.Stateid4, seqid uint32) nfsv4.NfsArgop4 {
	return &nfsv4.NfsArgop4_OP_CLOSE{Opclose: nfsv4.Close4args{OpenStateid: stateid, Seqid: seqid}}
}

// firstLock is a lock-owner's first LOCK, for writing bytes 10 to 29.
func firstLock(open nfsv4.Stateid4, seqid uint32, owner nfsv4.StateOwner4) *nfsv4.NfsArgop4_OP_LOCK {
	return &nfsv4.NfsArgop4_OP_LOCK{Oplock: nfsv4.Lock4args{
		Locktype: nfsv4.WRITE_LT, Offset: 10, Length: 20,
		Locker: &nfsv4.Locker4_TRUE{OpenOwner: nfsv4.OpenToLockOwner4{OpenStateid: open, OpenSeqid: seqid, LockOwner: owner}},
	}}
}

func testLock(owner nfsv4.StateOwner4) nfsv4.NfsArgop4 {
	return &nfsv4.NfsArgop4_OP_LOCKT{Oplockt: nfsv4.Lockt4args{Locktype: nfsv4.READ_LT, Length: 100, Owner: owner}}
}
