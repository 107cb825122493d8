package nfswrite

import "errors"

// ErrLocked is NFS4ERR_LOCKED: another owner's mandatory lock or share
// reservation refused the write, which changed nothing. A [Volume] knows no
// locks; a [Store] that checks stateids or reaches an NFSv4 server returns it.
var ErrLocked = errors.New("locked by another owner")
