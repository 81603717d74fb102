package chronicle

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"regexp"

	"github.com/cespare/xxhash/v2"
)

// A file begins with the XXH64 of what follows, a 32-bit size word, and that many
// bytes of header text. The global state comes at the next multiple of 64.
const (
	sizeWordAt   = 8
	headerTextAt = 12
	notReadyBit  = 1 << 31
	headerPrefix = "!" + mapPackage
	// Java writes at most 16 KiB.
	maxHeaderText = 64 << 10

	// Within the global state, which begins with its lock.
	bulksField      = 8  // 24 bits
	segmentsAtField = 21 // 32 bits
	// The specification does not say that a replicated map has it here, in 64 bits.
	wideSegmentsAtField = 50
	globalStateSize     = wideSegmentsAtField + 8
)

// ErrEmpty is the ErrNotReady of a file that has no content yet.
var ErrEmpty = fmt.Errorf("%w: the file is empty", ErrNotReady)

// ReadLayout reads the header and the global state of a file that is ready.
func ReadLayout(f Storage) (*Layout, error) {
	text, ready, err := readHeaderText(f)
	if err != nil {
		return nil, err
	}
	l, err := parseHeader(text)
	if err != nil {
		return nil, err
	}
	l.HeaderTextSize = len(text)
	l.GlobalAt = alignUp(headerTextAt+int64(len(text)), 64)
	switch err := l.readGlobalState(f); {
	case ready:
		return l, err
	case err != nil:
		return nil, errHalfCreated
	default:
		return nil, fmt.Errorf("%w: it is laid out but marked not ready: Chronicle's recovery is running, is waiting "+
			"for the file's other users to close it, or was killed; or its creator has not finished", ErrNotReady)
	}
}

var errHalfCreated = fmt.Errorf("%w: it is half created: its creator is still at work or was killed", ErrNotReady)

// readHeaderText returns the text if its checksum is right, which it is from the
// creator's first write on.
func readHeaderText(f Storage) (text string, ready bool, err error) {
	head, err := readUpTo(f, 0, 1024)
	if err != nil {
		return "", false, err
	}
	if err := identify(head); err != nil {
		return "", false, err
	}
	sizeWord := binary.LittleEndian.Uint32(head[sizeWordAt:])
	size, ready := sizeWord&^notReadyBit, int32(sizeWord) > 0
	if size > maxHeaderText {
		return "", false, fmt.Errorf("%w: its header claims to have %d bytes", ErrDamaged, size)
	}
	blob, err := readUpTo(f, 0, headerTextAt+int(size))
	switch {
	case err != nil:
		return "", false, err
	case len(blob) == headerTextAt+int(size):
		binary.LittleEndian.PutUint32(blob[sizeWordAt:], size)
		if binary.LittleEndian.Uint64(blob) == xxhash.Sum64(blob[sizeWordAt:]) {
			return string(blob[headerTextAt:]), ready, nil
		}
		err = fmt.Errorf("%w: its header does not match its checksum", ErrDamaged)
	default:
		err = errCutHeader
	}
	if !ready {
		err = errHalfCreated
	}
	return "", false, err
}

var errCutHeader = fmt.Errorf("%w: the file is truncated within its header", ErrDamaged)

var queueStore = regexp.MustCompile(`SCQStore|STStore`)

// anyClass is how the header of a map of the user's own class begins.
var anyClass = regexp.MustCompile(`^![\w$.\-\x{80}-\x{10ffff}]+ \{\s+\S+: `)

// identify tells from a file's first bytes whether it is worth reading, or waiting for.
func identify(head []byte) error {
	text := head[min(len(head), headerTextAt):]
	switch {
	case bytes.HasPrefix(text, []byte(headerPrefix)), anyClass.Match(text):
		return nil
	case len(head) == 0:
		return ErrEmpty
	case len(text) > 0 && bytes.HasPrefix([]byte(headerPrefix), text):
		return errCutHeader
	case bytes.HasPrefix(head, []byte("\xac\xed\x00\x05")):
		return fmt.Errorf("%w: it begins with a serialized Java object, as a file of Chronicle Map version 2 does", ErrNotMap)
	case queueStore.Match(head[:min(len(head), 64)]):
		return fmt.Errorf("%w: it is a Chronicle Queue file", ErrNotMap)
	case len(text) == 0:
		return fmt.Errorf("%w, or a truncated one: it has only %d bytes", ErrNotMap, len(head))
	}
	return fmt.Errorf("%w: it does not begin with a map's header", ErrNotMap)
}

func (l *Layout) readGlobalState(f Storage) error {
	state, err := readUpTo(f, l.GlobalAt, globalStateSize)
	if err != nil {
		return err
	}
	// A JVM grows the file before it counts the new bulk, so look in the other order.
	size, err := f.Size()
	if err != nil {
		return err
	}
	if len(state) < globalStateSize {
		return fmt.Errorf("%w: the file is truncated after its header", ErrDamaged)
	}
	l.SegmentsAt = int64(binary.LittleEndian.Uint32(state[segmentsAtField:]))
	if l.wideGlobalState {
		l.SegmentsAt = int64(binary.LittleEndian.Uint64(state[wideSegmentsAtField:]))
	}
	bulks := int64(binary.LittleEndian.Uint32(state[bulksField:]) & (1<<24 - 1))
	switch {
	case l.SegmentsAt < l.GlobalAt+globalStateSize || l.SegmentsAt > maxBytes || l.SegmentsAt%8 != 0:
		return fmt.Errorf("%w: its segments cannot begin at offset %d", ErrDamaged, l.SegmentsAt)
	case size < l.BulksAt():
		return fmt.Errorf("%w: the file is truncated to %d of at least %d bytes", ErrDamaged, size, l.BulksAt())
	case (size-l.BulksAt())/l.BulkSize < bulks:
		return fmt.Errorf("%w: the file is truncated to %d bytes, within its %d bulks of extra tiers", ErrDamaged, size, bulks)
	}
	return nil
}

// readUpTo returns fewer than n bytes only at the end of the file.
func readUpTo(f Storage, off int64, n int) ([]byte, error) {
	b := make([]byte, n)
	n, err := f.ReadAt(b, off)
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return b[:n], err
}

func alignUp(n, powerOfTwo int64) int64 { return (n + powerOfTwo - 1) &^ (powerOfTwo - 1) }

// Quiesce makes b, the file's bytes from off on, look as if nobody used the map. It
// clears the lock words, and the mark of a recovery that is waiting for the file.
func (l *Layout) Quiesce(b []byte, off int64) {
	end := off + int64(len(b))
	if off == 0 {
		binary.LittleEndian.PutUint32(b[sizeWordAt:], uint32(l.HeaderTextSize))
	}
	clearLock := func(at int64) {
		if at >= off && at < end {
			clear(b[at-off:][:8])
		}
	}
	clearLock(l.GlobalAt)
	for i := max(off-l.SegmentsAt, 0) / l.SegmentStride; i < int64(l.Segments) && l.SegmentAt(int(i)) < end; i++ {
		clearLock(l.SegmentAt(int(i)))
	}
}
