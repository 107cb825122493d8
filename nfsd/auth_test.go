package nfsd_test

import (
	"errors"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nfswrite/nfswrite/internal/wire/wiretest"
	"github.com/nfswrite/nfswrite/internal/xdr"
	"github.com/nfswrite/nfswrite/nfsd"
)

// A stamp, the machine "pc", uid 1000 and gid 100, before the groups.
const authSysStart = "00000001 00000002 70630000 000003e8 00000064 "

func TestCredentialsAreParsedWithinTheirLimits(t *testing.T) {
	body := wiretest.Hex(t, authSysStart+"00000002 00000004 00000018")
	who, err := nfsd.ParseCredentials(nfsd.AuthSys, body)
	require.NoError(t, err)
	assert.Equal(t, nfsd.Credentials{Flavor: nfsd.AuthSys, UID: 1000, GID: 100, Groups: []uint32{4, 24}}, who)

	for n := range body {
		_, err = nfsd.ParseCredentials(nfsd.AuthSys, body[:n])
		require.ErrorIs(t, err, xdr.ErrMalformed)
	}
	_, err = nfsd.ParseCredentials(nfsd.AuthSys, wiretest.Hex(t, authSysStart+strings.Repeat("00000011", 18)))
	require.ErrorContains(t, err, "17 is above the limit of 16")
	_, err = nfsd.ParseCredentials(6, body)
	require.ErrorIs(t, err, errors.ErrUnsupported)
	who, err = nfsd.ParseCredentials(nfsd.AuthNone, nil)
	require.NoError(t, err)
	assert.EqualValues(t, 65534, who.UID)
}

func TestModeDecidesByTheCallersClass(t *testing.T) {
	sys := func(uid, gid uint32, groups ...uint32) nfsd.Credentials {
		return nfsd.Credentials{Flavor: nfsd.AuthSys, UID: uid, GID: gid, Groups: groups}
	}
	for i, c := range []struct {
		who     nfsd.Credentials
		mode    uint32
		allowed bool
	}{
		{sys(0, 0), 0, true}, {sys(1, 1), 0, true},
		{sys(2, 5), 0o020, true}, {sys(2, 2, 5), 0o020, true}, {sys(2, 5), 0o757, false},
		{sys(2, 2), 0o002, true}, {sys(2, 2), 0o775, false},
		{nfsd.Credentials{}, 0o775, false}, {nfsd.Credentials{}, 0o002, true},
	} {
		r := nfsd.Request{Credentials: c.who, Object: nfsd.Object{UID: 1, GID: 5, Mode: c.mode}}
		assert.Equal(t, c.allowed, nfsd.AuthorizeByMode(t.Context(), r) == nil, "case %d", i)
		r.Commit = true
		require.NoError(t, nfsd.AuthorizeByMode(t.Context(), r))
	}
}

func FuzzCredentials(f *testing.F) {
	f.Add(wiretest.Hex(f, authSysStart+"00000001 00000004"))
	f.Add(wiretest.Hex(f, authSysStart+"ffffffff"))
	f.Fuzz(func(t *testing.T, body []byte) {
		who, err := nfsd.ParseCredentials(nfsd.AuthSys, body)
		if err != nil {
			require.ErrorIs(t, err, xdr.ErrMalformed)
			require.Zero(t, who)
		}
		require.LessOrEqual(t, len(who.Groups), 16)
	})
}
