package main

import (
	"errors"
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestMain(m *testing.M) {
	if len(os.Args) > 1 && os.Args[1] == "worker" {
		main()
		return
	}
	m.Run()
}

func TestKilledWorkersTransferIsRolledBack(t *testing.T) {
	var out strings.Builder
	err := run(t.Context(), &out)
	if errors.Is(err, errors.ErrUnsupported) {
		t.Skip("this system has no lock tables:", err)
	}
	require.NoError(t, err)
	require.Equal(t, `Moved 10.                                alice=-10 bob=10 repairs=0
Killed a worker that was moving 500.     alice=-510 bob=10 repairs=0
Moved 5.                                 alice=-15 bob=15 repairs=1
`, out.String())
}
