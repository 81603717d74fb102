package arena

import (
	"testing"
	"unsafe"

	"github.com/stretchr/testify/assert"
)

func TestLayoutIsWhatThePeersAssume(t *testing.T) {
	var a Arena
	assert.Equal(t, []uintptr{384, 512, 520, 640, 768, 1024, 128, 16512}, []uintptr{
		unsafe.Offsetof(a.Counter), unsafe.Offsetof(a.Phase), unsafe.Offsetof(a.Params),
		unsafe.Offsetof(a.Arrived), unsafe.Offsetof(a.Turn), unsafe.Offsetof(a.Slots),
		unsafe.Offsetof(a.Slots[0].Waits), unsafe.Sizeof(a.Slots[0]),
	})
}

func TestQuantileErrsUpwardsByLittle(t *testing.T) {
	for ns := int64(0); ns < 1<<40; ns += ns/7 + 1 {
		var s Slot
		s.Record(ns)
		s.Record(1 << 50)
		assert.GreaterOrEqual(t, s.Quantile(0.5), ns)
		assert.LessOrEqual(t, s.Quantile(0.5), ns+ns/32)
	}
}

func TestQuantileOfMergedSlots(t *testing.T) {
	var quick, slow Slot
	for range 998 {
		quick.Record(10)
	}
	slow.Record(50)
	slow.Record(1_000_000)
	quick.Add(&slow)
	assert.EqualValues(t, 10, quick.Quantile(0.99))
	assert.EqualValues(t, 50, quick.Quantile(0.999))
	assert.EqualValues(t, 1_000_000, quick.Quantile(1))
}
