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
	require.Equal(t, "4 processes made 2000000 updates to 1000 keys, and none was lost.\n"+
		"With the key that a killed writer had not yet counted, the map has 1001.\n", out.String())
}

func TestFullSegmentRefusesOnlyNewKeys(t *testing.T) {
	m, err := openMap(t.Context(), filepath.Join(t.TempDir(), "map"))
	require.NoError(t, err)
	defer m.close()

	var same []uint64
	for key := uint64(0); len(same) <= slotsPerSegment; key++ {
		if m.segmentFor(key) == m.segmentFor(0) {
			same = append(same, key)
		}
	}
	fitting, extra := same[:slotsPerSegment], same[slotsPerSegment]
	for _, key := range fitting {
		require.NoError(t, m.add(t.Context(), key, key))
	}
	require.ErrorIs(t, m.add(t.Context(), extra, 1), errFull)
	_, found, err := m.get(t.Context(), extra)
	require.NoError(t, err)
	require.False(t, found)

	for _, key := range fitting {
		require.NoError(t, m.add(t.Context(), key, 1))
		value, _, err := m.get(t.Context(), key)
		require.NoError(t, err)
		require.Equal(t, key+1, value)
	}
}
