package compat

import (
	"encoding/binary"
	"fmt"
	"math"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/seglock/seglock/internal/chronicle"
)

// A Header is what a map's file says about it. It never changes. Its strings come
// from the file: escape them before they reach a terminal.
type Header struct {
	Version    string // the release of Chronicle Map that created the file
	Segments   int
	Key, Value Type
	Checksums  bool // whether each entry has one
	Replicated bool
}

// A Type is the type of a map's keys or of its values.
type Type struct {
	// Class is the Java class as the header spells it, such as "int" for Integer,
	// "String" or "com.example.Price".
	Class string
	// Form says how to decode the bytes. It follows from the marshaller, so that a
	// String with a custom marshaller is Opaque.
	Form Form
}

// A Form is a way in which Java turns keys or values into bytes.
type Form uint8

// The forms.
const (
	Opaque  Form = iota // a custom marshaller, a value interface or Java serialization
	Integer             // see AppendInteger and ParseInteger
	Long                // see AppendLong and ParseLong
	Double              // see AppendDouble and ParseDouble
	String              // String, CharSequence and StringBuilder; see AppendString and ParseString
	Bytes               // byte[] and ByteBuffer, stored as they are
	None                // the values of a set, which are empty
)

// String returns the form's name in lower case.
func (f Form) String() string {
	if f > None {
		return fmt.Sprintf("Form(%d)", uint8(f))
	}
	return [...]string{"opaque", "integer", "long", "double", "string", "bytes", "none"}[f]
}

// MarshalText returns the same as String.
func (f Form) MarshalText() ([]byte, error) { return []byte(f.String()), nil }

var formOfDataAccess = map[string]Form{
	"IntegerDataAccess":           Integer,
	"IntegerDataAccess_3_13":      Integer,
	"LongDataAccess":              Long,
	"DoubleDataAccess":            Double,
	"StringUtf8DataAccess":        String,
	"CharSequenceUtf8DataAccess":  String,
	"StringBuilderUtf8DataAccess": String,
	"ByteArrayDataAccess":         Bytes,
	"ByteBufferDataAccess":        Bytes,

	"net.openhft.chronicle.set.DummyValueMarshaller": None,
}

func headerOf(l *chronicle.Layout) Header {
	typeOf := func(t chronicle.Type) Type { return Type{t.Class, formOfDataAccess[t.DataAccess]} }
	return Header{l.Version, l.Segments, typeOf(l.Key), typeOf(l.Value), l.Checksums, l.Replicated}
}

// AppendInteger appends the stored form of a Java Integer to b.
func AppendInteger(b []byte, v int32) []byte { return binary.LittleEndian.AppendUint32(b, uint32(v)) }

// AppendLong appends the stored form of a Java Long to b.
func AppendLong(b []byte, v int64) []byte { return binary.LittleEndian.AppendUint64(b, uint64(v)) }

// AppendDouble appends the stored form of a Java Double to b.
func AppendDouble(b []byte, v float64) []byte { return AppendLong(b, int64(math.Float64bits(v))) }

// AppendString appends the stored form of a Java String or CharSequence to b. That
// is UTF-8, except that a character beyond U+FFFF, such as an emoji, is stored as
// two surrogates of three bytes each. Invalid bytes in s become U+FFFD.
func AppendString(b []byte, s string) []byte {
	if isASCII(s) {
		return append(b, s...)
	}
	for _, r := range s {
		if r <= 0xffff {
			b = utf8.AppendRune(b, r)
			continue
		}
		high, low := utf16.EncodeRune(r)
		for _, half := range [...]rune{high, low} {
			b = append(b, 0xed, 0x80|byte(half>>6)&0x3f, 0x80|byte(half)&0x3f)
		}
	}
	return b
}

func isASCII(s string) bool {
	var all byte
	for i := range len(s) {
		all |= s[i]
	}
	return all < utf8.RuneSelf
}

// ParseInteger undoes [AppendInteger]. It fails with [ErrLength] unless b has 4 bytes.
func ParseInteger(b []byte) (int32, error) {
	if len(b) != 4 {
		return 0, chronicle.LengthError(len(b), 4)
	}
	return int32(binary.LittleEndian.Uint32(b)), nil
}

// ParseLong undoes [AppendLong]. It fails with [ErrLength] unless b has 8 bytes.
func ParseLong(b []byte) (int64, error) {
	if len(b) != 8 {
		return 0, chronicle.LengthError(len(b), 8)
	}
	return int64(binary.LittleEndian.Uint64(b)), nil
}

// ParseDouble undoes [AppendDouble]. It fails with [ErrLength] unless b has 8 bytes.
func ParseDouble(b []byte) (float64, error) {
	v, err := ParseLong(b)
	return math.Float64frombits(uint64(v)), err
}

// ParseString undoes [AppendString]. Invalid bytes, and a surrogate without its
// partner, become U+FFFD.
func ParseString(b []byte) string {
	if utf8.Valid(b) {
		return string(b)
	}
	var units []uint16
	for len(b) > 0 {
		if len(b) >= 3 && b[0] == 0xed && b[1]&0xe0 == 0xa0 && b[2]&0xc0 == 0x80 {
			units, b = append(units, 0xd000|uint16(b[1]&0x3f)<<6|uint16(b[2]&0x3f)), b[3:]
			continue
		}
		r, n := utf8.DecodeRune(b)
		units, b = utf16.AppendRune(units, r), b[n:]
	}
	return string(utf16.Decode(units))
}
