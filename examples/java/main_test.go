package main

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/testkit/jvm"
)

func TestGoAndJavaLoseNoUpdate(t *testing.T) {
	jvm.Require(t)
	var out strings.Builder
	require.NoError(t, run(t.Context(), &out))
	require.Regexp(t, `^Java added 500000 and Go [1-9]\d*\. .* no update was lost`, out.String())
}
