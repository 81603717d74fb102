package main

import (
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/testkit/jvm"
)

func TestDemoLosesNoUpdate(t *testing.T) {
	jvm.Require(t)
	var out strings.Builder
	require.NoError(t, run(t.Context(), &out, 200*time.Millisecond))
	require.Contains(t, out.String(), "No update was lost")
	require.Contains(t, out.String(), "has healed by itself")
}
