package chronicle

import (
	"math/rand/v2"
	"testing"

	"github.com/cespare/xxhash/v2"
	"github.com/stretchr/testify/require"
)

func TestHashIsXXH64(t *testing.T) {
	var l Layout
	key, random := make([]byte, 9), rand.NewChaCha8([32]byte{})
	for i := range 1000 {
		_, _ = random.Read(key)
		require.Equal(t, xxhash.Sum64(key[:i%10]), l.Hash(key[:i%10]))
	}
}

// A file of release 3.12 has this checksum on its entry from -1 to "-1".
func TestOldIntegerKeysAreHashedWithTheirSign(t *testing.T) {
	l := Layout{signedIntegerKeys: true}
	e := Entry{Key: []byte{0xff, 0xff, 0xff, 0xff}, tail: []byte("\x02-1")}
	require.EqualValues(t, 0x0f7613df, e.checksum(l.Hash(e.Key)))
}
