package compat

import (
	"context"

	"github.com/seglock/seglock/internal/word"
)

type tracker struct{}

func (m *Map) readOnly() bool { return m.gate == nil && m.tracker == nil }

func (s *Segment) indirect(context.Context, *word.Op) (bool, error) {
	return false, segmentError(s.index, ErrReadOnly)
}
