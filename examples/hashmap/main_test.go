package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestMain(m *testing.M) {
	if len(os.Args) > 1 && (os.Args[1] == "worker" || os.Args[1] == "victim") {
		main()
		return
	}
	m.Run()
}

func TestProcessesLoseNoUpdate(t *testing.T) {
	var out strings.Builder
	require.NoError(t, run(t.Context(), &out))
	require.Equal(t, "4 processes made 800000 updates to 1000 keys, and none was lost.\n"+
		"With the key that a killed writer had not yet counted, the map has 1001, in 96 buckets.\n", out.String())
}

func TestTheFirstToOpenChoosesTheWidth(t *testing.T) {
	path := filepath.Join(t.TempDir(), "map")
	first, err := openMap(t.Context(), path, 1)
	require.NoError(t, err)
	defer first.close()
	second, err := openMap(t.Context(), path, 5)
	require.NoError(t, err)
	defer second.close()

	for key := range uint64(slotsPerBucket + 1) {
		require.NoError(t, second.add(t.Context(), key, key))
	}
	value, found, err := first.get(t.Context(), slotsPerBucket)
	require.NoError(t, err)
	require.True(t, found && value == slotsPerBucket)
	require.Equal(t, 2, first.size())
}
