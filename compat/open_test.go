package compat

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"io/fs"
	"math/rand/v2"
	"os"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/seglock/seglock/internal/mapped"
	"github.com/seglock/seglock/offheap"
	"github.com/seglock/seglock/timeout"
)

func notReady(file []byte) []byte {
	file = slices.Clone(file)
	file[sizeWordAt+3] |= 0x80
	return file
}

func patched(file []byte, at int64, with ...byte) []byte {
	file = slices.Clone(file)
	copy(file[at:], with)
	return file
}

func TestBadFilesAreRefusedByCauseAndLeftAlone(t *testing.T) {
	good, l := sampleBytes(t, "tiers"), openSample(t, "tiers").data.Layout
	noise := make([]byte, 8192)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise)
	field := func(name, value string) []byte {
		return withHeader(t, good, func(text string) string {
			return regexp.MustCompile(` `+name+`: \S+`).ReplaceAllLiteralString(text, " "+name+": "+value+",")
		})
	}
	for _, c := range []struct {
		file  []byte
		want  error
		cause string
	}{
		{nil, ErrNotReady, "empty"},
		{notReady(good[:l.GlobalAt]), ErrNotReady, "half created"},
		{notReady(good[:500]), ErrNotReady, "half created"},
		{notReady(append(good[:l.GlobalAt:l.GlobalAt], make([]byte, 1<<16)...)), ErrNotReady, "half created"},
		{notReady(good), ErrNotReady, "recovery"},
		{[]byte("\xac\xed\x00\x05sr\x00\x2dnet.openhft.chronicle.map.VanillaChronicleMap"), ErrNotMap, "version 2"},
		{[]byte("\xc2\x00\x00\x40\xb9\x06header\xb6\x08SCQStore\x82"), ErrNotMap, "Chronicle Queue"},
		{[]byte("\x88\x00\x00\x40\xb9\x06header\xb6\x07STStore\x82"), ErrNotMap, "Chronicle Queue"},
		{noise, ErrNotMap, "does not begin"},
		{notReady(noise), ErrNotMap, "does not begin"},
		{make([]byte, 4096), ErrNotMap, "does not begin"},
		{good[:7], ErrNotMap, "only 7 bytes"},
		{good[:500], ErrDamaged, "truncated within its header"},
		{good[:l.GlobalAt+10], ErrDamaged, "truncated after its header"},
		{good[:l.BulksAt()-1], ErrDamaged, "truncated to"},
		{good[:l.BulksAt()+l.BulkSize], ErrDamaged, "extra tiers"},
		{patched(good, 200, '?'), ErrDamaged, "checksum"},
		{patched(good, sizeWordAt, 0xff, 0xff, 0xff, 0x3f), ErrDamaged, "claims to have 1073741823 bytes"},
		{patched(good, l.GlobalAt+segmentsAtField, 4), ErrDamaged, "cannot begin at offset 4100"},
		{field("actualSegments", "0"), ErrDamaged, "actualSegments"},
		{field("actualSegments", "4"), ErrDamaged, "hashSplitting.bits"},
		{field("segmentHeaderSize", "36"), ErrDamaged, "multiple of 8"},
		{field("tierSize", "9223372036854775800"), ErrDamaged, "tierSize"},
		{field("tierHashLookupCapacity", "48"), ErrDamaged, "power of two"},
		{field("tierHashLookupKeyBits", "33"), ErrDamaged, "tierHashLookupKeyBits"},
		{field("chunkSize", "4096"), ErrDamaged, "chunkSize"},
		{field("checksumEntries", "perhaps"), ErrDamaged, "perhaps"},
		{field("hashSplitting", "!Mine"), ErrDamaged, "Mine"},
		{field("alignment", "{"), ErrDamaged, "closing brace"},
		{field("alignment", "1, globalMutableStateClass: Mine"), errors.ErrUnsupported, "Mine"},
		{withHeader(t, good, strings.NewReplacer("tiersInBulk", "other").Replace), ErrDamaged, "no tiersInBulk"},
	} {
		path := writeFile(t, c.file)
		for _, open := range []opener{Open, OpenReadOnly} {
			_, err := open(briefly(t), path)
			require.ErrorIs(t, err, c.want, c.cause)
			require.ErrorContains(t, err, c.cause)
			require.ErrorContains(t, err, path)
		}
		require.True(t, bytes.Equal(c.file, readFile(t, path)), c.cause)
	}

	_, err := Open(t.Context(), newPath(t))
	require.ErrorIs(t, err, fs.ErrNotExist)
}

func TestAFileCutAnywhereIsRefused(t *testing.T) {
	path := samplePath(t, "int-double")
	for size := openSample(t, "int-double").data.BulksAt() - 1; size > 0; size-- {
		require.NoError(t, os.Truncate(path, size))
		_, err := Open(t.Context(), path)
		require.ErrorContains(t, err, "truncated", "at %d bytes", size)
		if size > 2000 { // past the header, one length is like another
			size -= 60
		}
	}
}

func TestAnEmptyFileIsNotWaitedForLong(t *testing.T) {
	t.Parallel()
	_, err := Open(context.Background(), writeFile(t, nil))
	require.ErrorIs(t, err, ErrNotReady)
	require.ErrorIs(t, err, timeout.ErrExpired)
}

func TestOtherSpellingsOfAHeader(t *testing.T) {
	enums := regexp.MustCompile(`(StopBitSizeMarshaller|ForSingleSegment) \{\s*\}`)
	for name, edit := range map[string]func(string) string{
		"enums":    func(text string) string { return enums.ReplaceAllString(text, "$1 INSTANCE") },
		"one line": strings.NewReplacer("\n", " ").Replace,
		"unknown fields": strings.NewReplacer("  valueClass:", `  future: !a.B { actualSegments: 9, inner: { alignment: 3 }, list: [ 1, { chunkSize: 0 } ] },
  quoted: "} \" tierSize: 1, {", other: 'it\'s }', array: !type [Ljava.lang.String;, # } tierSize: 2
  valueClass:`).Replace,
	} {
		t.Run(name, func(t *testing.T) {
			original := sampleBytes(t, "wide-slots")
			file := withHeader(t, original, edit)
			require.False(t, bytes.Equal(original, file))
			m, want := mustOpen(t, Open, writeFile(t, file)), openSample(t, "wide-slots").data.Layout
			want.GlobalAt, want.HeaderTextSize = m.data.GlobalAt, m.data.HeaderTextSize
			require.Equal(t, want, m.data.Layout)
		})
	}
}

func TestOpenWaitsForTheReadyMarkAndTheFileLock(t *testing.T) {
	good := sampleBytes(t, "long-long")
	path := writeFile(t, notReady(good))
	recovery, err := mapped.Open(path, mapped.Options{})
	require.NoError(t, err)
	defer recovery.Close()
	opened := async(func() error {
		m, err := Open(t.Context(), path)
		if err != nil {
			return err
		}
		return m.Close()
	})

	ok, err := recovery.TryExclusive()
	require.NoError(t, err)
	require.True(t, ok, "a waiting Open holds no file lock")
	_, err = recovery.OS().WriteAt(good[:headerTextAt], 0)
	require.NoError(t, err)
	_, err = Open(briefly(t), path)
	require.ErrorIs(t, err, ErrNotReady)
	require.ErrorIs(t, err, context.DeadlineExceeded)
	require.ErrorContains(t, err, "exclusive file lock")
	require.Empty(t, opened)

	require.NoError(t, recovery.Unshare())
	require.NoError(t, <-opened)
}

func TestReadOnly(t *testing.T) {
	file, l := sampleBytes(t, "long-long"), openSample(t, "long-long").data.Layout
	binary.LittleEndian.PutUint64(file[l.GlobalAt:], 1<<31)
	binary.LittleEndian.PutUint64(file[l.SegmentAt(3):], 1<<32|2)
	path := writeFile(t, file)
	other, err := mapped.Open(path, mapped.Options{})
	require.NoError(t, err)
	defer other.Close()
	require.NoError(t, os.Chmod(path, 0o400))

	m := mustOpen(t, OpenReadOnly, path)
	require.True(t, m.GlobalState().WriteLocked())
	require.Equal(t, "readers=2 update=false write=false waiters=1", segmentAt(m, 3).State().String())
	c, err := segmentAt(m, 3).Counters()
	require.NoError(t, err)
	require.Positive(t, c.Entries)
	requireRefused(t, m, offheap.ErrReadOnly)
	require.ErrorIs(t, segmentAt(m, 3).ReadUnlock(), offheap.ErrReadOnly)

	ok, err := other.TryExclusive()
	require.NoError(t, err)
	require.True(t, ok, "it takes no file lock")
	require.Equal(t, file, readFile(t, path))
}

func TestCheckSeesAReplacedFile(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("an open file cannot be replaced")
	}
	m := openSample(t, "set")
	require.NoError(t, m.Check())
	require.NoError(t, os.Rename(samplePath(t, "set"), m.file.OS().Name()))
	require.ErrorIs(t, m.Check(), offheap.ErrReplaced)
}
