package rescue

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"pgregory.net/rapid"

	"github.com/seglock/seglock/internal/word"
)

const r, u, w, q = word.Reader, word.Update, word.Write, word.Waiter

func TestJudge(t *testing.T) {
	for name, c := range map[string]struct {
		Evidence
		want Verdict
	}{
		"a busy lock":                   {Evidence{Word: w + q, Forced: true}, Verdict{}},
		"a living holder, however long": {Evidence{Word: w, Living: w, Stayed: w, Forced: true, Orphaned: true, Claimed: w, AllTracked: true}, Verdict{}},
		"time alone":                    {Evidence{Word: w, Stayed: w, Mendable: true}, Verdict{Stuck: w, Left: Unproven}},

		"offline":                      {Evidence{Word: 2*r + u + q, Offline: true, Mendable: true}, Verdict{Stuck: 2*r + u + q, Proof: Offline, Take: 2*r + u + q}},
		"offline, with no way to mend": {Evidence{Word: r + u + q, Offline: true}, Verdict{Stuck: r + u + q, Proof: Offline, Take: r + q}},
		"and then":                     {Evidence{Word: u, Offline: true}, Verdict{Stuck: u, Proof: Offline, Left: Unmended}},
		"unless forced":                {Evidence{Word: u, Offline: true, Forced: true}, Verdict{Stuck: u, Proof: Offline, Take: u}},
		"a proof needs no choice":      {Evidence{Word: w, Offline: true, Mendable: true, MustChoose: true}, Verdict{Stuck: w, Proof: Offline, Take: w}},

		"a dead tracked writer": {Evidence{Word: w + q, Orphaned: true, Mendable: true}, Verdict{Stuck: w, Proof: Tracked, Take: w}},
		"a suspect is no proof": {Evidence{Word: w, Claimed: w, Stayed: w, Mendable: true}, Verdict{Stuck: w, Left: Unproven}},

		"counted":                      {Evidence{Word: 3*r + u + q, Living: r + u + q, Claimed: 2 * r, AllTracked: true, Mendable: true}, Verdict{Stuck: 2 * r, Proof: Counted, Take: 2 * r}},
		"no more than the dead claim":  {Evidence{Word: 3 * r, Claimed: r + w, AllTracked: true, Mendable: true}, Verdict{Stuck: r, Proof: Counted, Take: r}},
		"no more than the living lack": {Evidence{Word: 3 * r, Living: 2 * r, Claimed: 3 * r, AllTracked: true, Mendable: true}, Verdict{Stuck: r, Proof: Counted, Take: r}},
		"a count without a claim":      {Evidence{Word: w, Stayed: w, AllTracked: true, Mendable: true}, Verdict{Stuck: w, Left: Unproven}},

		"forced":                       {Evidence{Word: w, Stayed: w, Forced: true}, Verdict{Stuck: w, Proof: Forced, Take: w}},
		"only what stayed":             {Evidence{Word: 3 * r, Stayed: r, Forced: true}, Verdict{Stuck: r, Proof: Forced, Take: r}},
		"not the waits behind a hold":  {Evidence{Word: w + q, Stayed: w + q, Forced: true}, Verdict{Stuck: w + q, Proof: Forced, Take: w}},
		"nor a put behind a reader":    {Evidence{Word: r + u + q, Stayed: r + u + q, Forced: true}, Verdict{Stuck: r + u + q, Proof: Forced, Take: r}},
		"a wait on a free lock":        {Evidence{Word: q, Stayed: q, Forced: true}, Verdict{Stuck: q, Proof: Forced, Take: q}},
		"or on one that changes hands": {Evidence{Word: w + q, Stayed: q, Forced: true}, Verdict{Stuck: q, Proof: Forced, Take: q}},
		"a put that has just queued":   {Evidence{Word: r + u + q, Stayed: r + u, Forced: true}, Verdict{Stuck: r + u, Proof: Forced, Take: r}},
		"a wait behind the living":     {Evidence{Word: r + q, Living: r, Stayed: r + q, Forced: true}, Verdict{Stuck: q, Left: Held}},
		"one of several":               {Evidence{Word: w, Stayed: w, Forced: true, MustChoose: true}, Verdict{Stuck: w, Left: Blocked}},
		"not as shown":                 {Evidence{Word: w, Offline: true, Forced: true, Changed: true}, Verdict{Stuck: w, Proof: Offline, Left: Changed}},

		"an impossible word": {Evidence{Word: w + r, Claimed: w, AllTracked: true, Orphaned: true, Mendable: true}, Verdict{Stuck: w + r, Left: Unproven}},
		"forced whole":       {Evidence{Word: w + r + q, Forced: true}, Verdict{Stuck: w + r + q, Proof: Forced, Take: w + r + q}},
		"never in part":      {Evidence{Word: w + r, Offline: true}, Verdict{Stuck: w + r, Proof: Offline, Left: Unmended}},

		"a mark":                {Evidence{Marked: true, Offline: true}, Verdict{Left: Unmended}},
		"a mark and its repair": {Evidence{Marked: true, Mendable: true}, Verdict{Unmark: true}},
		"a mark by force":       {Evidence{Marked: true, Forced: true}, Verdict{Unmark: true}},
	} {
		assert.Equal(t, c.want, Judge(c.Evidence), name)
	}
}

func TestJudgeNeverTakesFromTheLivingOrOnAHint(t *testing.T) {
	share := rapid.SampledFrom([]uint64{0, r, 2 * r, u, w, q, 2 * q, r + q, r + u, r + u + q, w + q, 2*r + u + 2*q})
	rapid.Check(t, func(t *rapid.T) {
		e := rapid.Make[Evidence]().Draw(t, "evidence")
		e.Word, e.Living, e.Claimed, e.Stayed = share.Draw(t, "word"), share.Draw(t, "living"), share.Draw(t, "claimed"), share.Draw(t, "stayed")
		v := Judge(e)
		assert.Equal(t, word.Min(e.Word, e.Living), word.Min(word.Minus(e.Word, v.Take), e.Living))
		if !e.Forced && !e.Offline && !e.Orphaned && (!e.AllTracked || e.Claimed == 0) {
			assert.Zero(t, v.Take)
		}
	})
}
