package chronicle

import (
	"errors"
	"fmt"
	"math"
	"math/bits"
	"strings"
)

// A Layout is where everything lies in a file. parseHeader checks that the parts of
// a tier fit into it and that no sum of these numbers overflows.
type Layout struct {
	Version    string
	Segments   int
	Key, Value Type
	Checksums  bool
	Replicated bool

	// Within the file. Only the stride comes from the header's text.
	HeaderTextSize                      int
	GlobalAt, SegmentsAt, SegmentStride int64
	wideGlobalState                     bool // as a replicated map has it

	signedIntegerKeys bool // see Hash

	// A key's hash picks its segment by a mask or, failing that, a modulus, and
	// what is left after the shift picks its slot.
	splitMask, splitModulus uint32
	splitShift              uint

	// Within a tier.
	TierSize, CountersAt, ChunksAt     int64
	slots, slotSize, Chunks, ChunkSize int64
	keyBits                            uint
	keyMask, chunkMask                 uint64

	// Within a bulk of extra tiers.
	BulkSize, bulkTiersAt, tiersInBulk int64

	// Within an entry.
	keySize, valueSize int64 // or stopBit
	alignment          int64
	Unreadable         error // why the entries cannot be read, if so

	// Only for writing and checking.
	maxEntries, maxEntryChunks, maxExtraTiers int64
	worstAlignment                            int64
	constantEntries                           bool
	incomplete                                error // why the header does not suffice for that, if so
}

// A Type is how the header describes the keys or the values.
type Type struct {
	Class      string
	DataAccess string // its class, without the package if that is Chronicle's usual one
	Reader     string // likewise, but empty if the header has none
}

func parseType(f *fields, role string) Type {
	return Type{f.class(role + "Class"), strings.TrimPrefix(f.class(role+"DataAccess"), marshallerPackage),
		strings.TrimPrefix(f.text[role+"Reader"], "!"+marshallerPackage)}
}

const (
	stopBit = -1 // the size is stored in the entry

	mapPackage        = "net.openhft.chronicle.map."
	splittingClass    = "net.openhft.chronicle.hash.impl.HashSplitting$"
	marshallerPackage = "net.openhft.chronicle.hash.serialization.impl."

	// Java allows 2^30 segments and 2^30 chunks in a tier. No address space holds
	// maxBytes, and a few such sizes add up without overflow.
	maxCount = 1 << 30
	maxBytes = 1 << 56

	segmentHeaderSize = 32
	tierCountersSize  = 64
)

func parseHeader(text string) (*Layout, error) {
	f, err := parseFields(text)
	if err != nil {
		return nil, err
	}
	l := &Layout{
		Version:   f.text["dataFileVersion"],
		Segments:  int(f.number("actualSegments", 1, maxCount)),
		Key:       parseType(f, "key"),
		Value:     parseType(f, "value"),
		Checksums: f.flag("checksumEntries"),
	}
	l.SegmentStride = f.multiple("segmentHeaderSize", 8, segmentHeaderSize, 1<<16)
	l.parseSplitting(f)
	l.parseTiers(f)
	l.keySize = l.parseSize(f, "keySizeMarshaller")
	l.valueSize = l.parseSize(f, "valueSizeMarshaller")
	l.alignment = f.powerOfTwo("alignment", 1, maxCount)
	// A replicated map can be of any subclass, but always has these fields.
	_, replicated := f.text["tierModIterBitSetSizeInBits"]
	class := f.class("")
	if l.Replicated = replicated || class == mapPackage+"ReplicatedChronicleMap"; !l.Replicated && class != mapPackage+"VanillaChronicleMap" {
		l.Unreadable = fmt.Errorf("%w: the entries of a map of class %.200q cannot be read", errors.ErrUnsupported, class)
	}
	l.signedIntegerKeys = f.class("keyDataAccess") == marshallerPackage+"IntegerDataAccess"
	switch class := f.text["globalMutableStateClass"]; class {
	case "", mapPackage + "ReplicatedGlobalMutableState":
	case mapPackage + "ReplicatedGlobalMutableStateV2":
		l.wideGlobalState = true
	default:
		return nil, fmt.Errorf("%w: the segments cannot be found in a global state of class %.200q", errors.ErrUnsupported, class)
	}
	if f.err != nil {
		return nil, f.err
	}
	l.parseLimits(f)
	l.incomplete = f.err
	return l, nil
}

func (l *Layout) parseLimits(f *fields) {
	l.maxEntries = f.number("maxEntriesPerHashLookup", 1, l.slots-1)
	l.maxEntryChunks = f.number("maxChunksPerEntry", 1, math.MaxInt32)
	l.maxExtraTiers = f.number("maxExtraTiers", 0, math.MaxInt64)
	l.worstAlignment = f.number("worstAlignment", 0, maxCount)
	l.constantEntries = f.flag("constantlySizedEntry")
	f.number("tierFreeListOuterSize", 8*l.freeListWords(), l.TierSize)
	f.check(l.chunkMask >= uint64(l.Chunks-1), "tierHashLookupValueBits", "is too small to name every chunk")
}

// KeySize returns the size that every key has, if there is one.
func (l *Layout) KeySize() (size int64, constant bool) { return l.keySize, l.keySize != stopBit }

// ValueSize returns the size that every value has, if there is one.
func (l *Layout) ValueSize() (size int64, constant bool) { return l.valueSize, l.valueSize != stopBit }

// Flyweight reports whether Java's objects for the values point into the file, as
// value interfaces do. Java changes those without a lock, and without renewing checksums.
func (l *Layout) Flyweight() bool {
	return l.Value.DataAccess == "ValueDataAccess" || l.Value.DataAccess == "ByteableDataAccess"
}

func (l *Layout) parseSplitting(f *fields) {
	n := int64(l.Segments)
	switch strings.TrimPrefix(f.class("hashSplitting"), splittingClass) {
	case "ForSingleSegment":
		f.number("actualSegments", 1, 1)
	case "ForPowerOf2Segments":
		shift := int64(bits.TrailingZeros64(uint64(f.powerOfTwo("actualSegments", 1, maxCount))))
		l.splitMask, l.splitShift = uint32(n-1), uint(f.number("hashSplitting.bits", shift, shift))
	case "ForNonPowerOf2Segments":
		l.splitModulus, l.splitShift = uint32(f.number("hashSplitting.segments", n, n)), 31
	default:
		f.check(false, "hashSplitting", "is none of Chronicle's three")
	}
}

func (l *Layout) parseTiers(f *fields) {
	l.TierSize = f.multiple("tierSize", 8, tierCountersSize, maxBytes/int64(l.Segments))
	l.slotSize = f.powerOfTwo("tierHashLookupSlotSize", 4, 8)
	l.slots = f.powerOfTwo("tierHashLookupCapacity", 1, l.TierSize/l.slotSize)
	// In real files the two need not fill the slot.
	keyBits := f.number("tierHashLookupKeyBits", 1, 8*l.slotSize)
	chunkBits := f.number("tierHashLookupValueBits", 0, 8*l.slotSize-keyBits)
	l.keyBits, l.keyMask, l.chunkMask = uint(keyBits), 1<<keyBits-1, 1<<chunkBits-1

	l.CountersAt = f.multiple("tierHashLookupOuterSize", 8, l.slots*l.slotSize, l.TierSize-tierCountersSize)
	l.ChunksAt = l.CountersAt + tierCountersSize +
		f.number("tierFreeListOuterSize", 0, l.TierSize) + f.number("tierEntrySpaceInnerOffset", 0, l.TierSize)
	l.Chunks = f.number("actualChunksPerSegmentTier", 1, maxCount)
	l.ChunkSize = f.number("chunkSize", 1, (l.TierSize-l.ChunksAt)/l.Chunks)

	l.tiersInBulk = f.powerOfTwo("tiersInBulk", 1, maxBytes/l.TierSize)
	l.bulkTiersAt = f.multiple("tierBulkInnerOffsetToTiers", 8, 0, maxBytes)
	l.BulkSize = f.multiple("tierBulkSizeInBytes", 8, l.bulkTiersAt+l.tiersInBulk*l.TierSize, 2*maxBytes)
}

func (l *Layout) parseSize(f *fields, name string) int64 {
	switch class := f.class(name); class {
	case marshallerPackage + "ConstantSizeMarshaller":
		return f.number(name+".constantSize", 0, maxBytes)
	case marshallerPackage + "StopBitSizeMarshaller":
	default:
		l.Unreadable = fmt.Errorf("%w: entries cannot be read without the Java code of the %s %.200q", errors.ErrUnsupported, name, class)
	}
	return stopBit
}

// SegmentAt returns the offset of a segment's header, which begins with its lock.
func (l *Layout) SegmentAt(i int) int64 { return l.SegmentsAt + int64(i)*l.SegmentStride }

// TierAt returns the offset of a segment's first tier.
func (l *Layout) TierAt(i int) int64 { return l.SegmentAt(l.Segments) + int64(i)*l.TierSize }

// BulksAt returns the offset of the extra tiers, where a map that has not grown ends.
func (l *Layout) BulksAt() int64 { return l.TierAt(l.Segments) }
