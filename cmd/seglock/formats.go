package main

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/seglock/seglock/compat"
	"github.com/seglock/seglock/internal/chronicle"
)

// A format converts between the bytes that Java stores for one type and text.
type format struct {
	want  string // what a text has to be, as "a Java Long"
	parse func(text string) ([]byte, bool)
	show  func(stored []byte) (datum, bool)
}

var hexFormat = format{
	"in hex, two digits a byte",
	func(text string) ([]byte, bool) {
		b, err := hex.DecodeString(strings.TrimPrefix(text, "0x"))
		return b, err == nil
	},
	func(b []byte) (datum, bool) { return datum{asHex, b}, true },
}

// plainFormats need no --decode.
var plainFormats = map[compat.Form]format{
	compat.Integer: integerFormat("Integer", 4),
	compat.Long:    integerFormat("Long", 8),
	compat.Double:  floatFormat("Double", 8),
	compat.String: {
		"UTF-8",
		func(text string) ([]byte, bool) { return compat.AppendString(nil, text), utf8.ValidString(text) },
		func(b []byte) (datum, bool) { return datum{asString, b}, true },
	},
	compat.None: {
		"empty, as the values of a set are",
		func(text string) ([]byte, bool) { return nil, text == "" },
		func([]byte) (datum, bool) { return datum{kind: asNull}, true },
	},
}

// decodedFormat returns the format that --decode adds for a type. It goes by the marshaller
// as well as the class, since a custom one can store any class in any way.
func decodedFormat(t chronicle.Type) (format, bool) {
	const values = "net.openhft.chronicle.core.values."
	switch {
	case t.Reader == "BooleanMarshaller":
		return booleanFormat, true
	case t.DataAccess == "ValueDataAccess" && t.Class == values+"IntValue":
		return integerFormat("IntValue", 4), true
	case t.DataAccess == "ValueDataAccess" && t.Class == values+"LongValue":
		return integerFormat("LongValue", 8), true
	case t.DataAccess != serializable:
		return format{}, false
	}
	if boxed, ok := boxedFormat(t.Class); ok {
		return boxed, true
	}
	return enumFormat(t.Class), true
}

// boxedFormat is that of a class whose serialized form is known.
func boxedFormat(class string) (format, bool) {
	switch class { // Chronicle Wire has an alias for each of these
	case "byte", "java.lang.Byte":
		return serialized(byteStart, integerFormat("Byte", 1)), true
	case "short", "java.lang.Short":
		return serialized(shortStart, integerFormat("Short", 2)), true
	case "Char", "java.lang.Character":
		return serialized(characterStart, characterFormat), true
	case "Float32", "java.lang.Float":
		return serialized(floatStart, floatFormat("Float", 4)), true
	case "UUID", "java.util.UUID":
		return serialized(uuidStart, uuidFormat), true
	}
	return format{}, false
}

// fixedFormat is for a number of up to 8 bytes, the least significant first.
func fixedFormat(class string, size int, parse func(string) (uint64, bool), show func(uint64) (datum, bool)) format {
	return format{
		"a Java " + class,
		func(text string) ([]byte, bool) {
			bits, ok := parse(text)
			return binary.LittleEndian.AppendUint64(nil, bits)[:size], ok
		},
		func(b []byte) (datum, bool) {
			var wide [8]byte
			if copy(wide[:], b); len(b) != size {
				return datum{}, false
			}
			return show(binary.LittleEndian.Uint64(wide[:]))
		},
	}
}

func integerFormat(class string, size int) format {
	unused := 64 - 8*size
	return fixedFormat(class, size,
		func(text string) (uint64, bool) {
			n, err := strconv.ParseInt(text, 10, 8*size)
			return uint64(n), err == nil
		},
		func(bits uint64) (datum, bool) {
			return datum{asLiteral, strconv.AppendInt(nil, int64(bits<<unused)>>unused, 10)}, true
		})
}

func floatFormat(class string, size int) format {
	return fixedFormat(class, size,
		func(text string) (uint64, bool) {
			x, err := strconv.ParseFloat(text, 8*size)
			switch { // Java's NaN is not Go's
			case size == 4 && math.IsNaN(x):
				return 0x7fc << 20, true
			case size == 4:
				return uint64(math.Float32bits(float32(x))), err == nil
			case math.IsNaN(x):
				return 0x7ff8 << 48, true
			}
			return math.Float64bits(x), err == nil
		},
		func(bits uint64) (datum, bool) {
			if size == 4 {
				return showFloat(math.Float32frombits(uint32(bits))), true
			}
			return showFloat(math.Float64frombits(bits)), true
		})
}

func showFloat[F float32 | float64](x F) datum {
	text, err := json.Marshal(x)
	if err != nil {
		return datum{asString, []byte(strings.NewReplacer("+Inf", "Infinity", "Inf", "Infinity").Replace(fmt.Sprint(x)))}
	}
	// With a point, so that a reader of JSON does not take it for an integer.
	return datum{asLiteral, append(text, when(!bytes.ContainsAny(text, ".e"), ".0")...)}
}

var booleanFormat = fixedFormat("Boolean, true or false", 1,
	func(text string) (uint64, bool) {
		if text == "true" {
			return 'Y', true
		}
		return 0, text == "false"
	},
	func(bits uint64) (datum, bool) { return datum{asLiteral, strconv.AppendBool(nil, bits != 0)}, true })

var characterFormat = fixedFormat("Character, from U+0000 to U+FFFF", 2,
	func(text string) (uint64, bool) {
		r, _ := utf8.DecodeRuneInString(text)
		return uint64(r), string(r) == text && r <= 0xffff
	},
	func(bits uint64) (datum, bool) {
		return datum{asString, utf8.AppendRune(nil, rune(bits))}, !utf16.IsSurrogate(rune(bits))
	})

var uuidText = regexp.MustCompile(`^[[:xdigit:]]{8}(-[[:xdigit:]]{4}){3}-[[:xdigit:]]{12}$`)

// uuidFormat has the more significant half first, but in each the least significant byte.
var uuidFormat = format{
	"a UUID",
	func(text string) ([]byte, bool) {
		if !uuidText.MatchString(text) {
			return nil, false
		}
		b, _ := hex.DecodeString(strings.ReplaceAll(text, "-", ""))
		return append(reversed(b[:8]), reversed(b[8:])...), true
	},
	func(b []byte) (datum, bool) {
		if len(b) != 16 {
			return datum{}, false
		}
		high, low := reversed(b[:8]), reversed(b[8:])
		return datum{asString, fmt.Appendf(nil, "%x-%x-%x-%x-%x", high[:4], high[4:6], high[6:], low[:2], low[2:])}, true
	},
}

func reversed(b []byte) []byte {
	b = slices.Clone(b)
	slices.Reverse(b)
	return b
}

// Chronicle leaves every class that it has no marshaller for to Java's object serialization.
// An object of one of these begins with a description of its class, which never changes.
const (
	serializable = "SerializableDataAccess"
	streamHeader = "\xac\xed\x00\x05"
	enumTag      = "\x7e"

	objectStart    = streamHeader + "\x73\x72"
	oneField       = "\x02\x00\x01"
	valueField     = "\x00\x05value\x78"
	extendsNumber  = "\x72\x00\x10java.lang.Number\x86\xac\x95\x1d\x0b\x94\xe0\x8b\x02\x00\x00\x78\x70"
	byteStart      = objectStart + "\x00\x0ejava.lang.Byte\x9c\x4e\x60\x84\xee\x50\xf5\x1c" + oneField + "B" + valueField + extendsNumber
	shortStart     = objectStart + "\x00\x0fjava.lang.Short\x68\x4d\x37\x13\x34\x60\xda\x52" + oneField + "S" + valueField + extendsNumber
	floatStart     = objectStart + "\x00\x0fjava.lang.Float\xda\xed\xc9\xa2\xdb\x3c\xf0\xec" + oneField + "F" + valueField + extendsNumber
	characterStart = objectStart + "\x00\x13java.lang.Character\x34\x8b\x47\xd9\x6b\x1a\x26\x78" + oneField + "C" + valueField + "\x70"
	uuidStart      = objectStart + "\x00\x0ejava.util.UUID\xbc\x99\x03\xf7\x98\x6d\x85\x2f\x02\x00\x02" +
		"J\x00\x0cleastSigBitsJ\x00\x0bmostSigBits\x78\x70"
)

// serialized is for an object that has start, and then the bytes of fields in reverse.
func serialized(start string, fields format) format {
	return format{
		fields.want,
		func(text string) ([]byte, bool) {
			b, ok := fields.parse(text)
			return append([]byte(start), reversed(b)...), ok
		},
		func(b []byte) (datum, bool) {
			if b, ok := bytes.CutPrefix(b, []byte(start)); ok && len(b) <= 16 {
				return fields.show(reversed(b))
			}
			return datum{}, false
		},
	}
}

var javaIdentifier = regexp.MustCompile(`^[\pL\p{Nl}\p{Sc}\p{Pc}][\pL\p{Nl}\p{Sc}\p{Pc}\p{Nd}\pM]*$`)

// enumFormat is for any other serialized class, since the header does not say which are
// enums. What turns out to be no constant is shown in hex, and can be given so.
func enumFormat(class string) format {
	const noFields = "\x00\x00\x00\x00\x00\x00\x00\x00\x12\x00\x00\x78"
	sized := func(text string) string {
		b := compat.AppendString(nil, text)
		return string(binary.BigEndian.AppendUint16(nil, uint16(len(b)))) + string(b)
	}
	start := streamHeader + enumTag + "\x72" + sized(class) + noFields + "\x72" + sized("java.lang.Enum") + noFields + "\x70\x74"
	return format{
		"a constant of an enum " + class + ", or a serialized object in hex",
		func(text string) ([]byte, bool) {
			if b, ok := hexFormat.parse(text); ok && bytes.HasPrefix(b, []byte(streamHeader)) {
				return b, true
			}
			return []byte(start + sized(text)), javaIdentifier.MatchString(text) && len(text) < 1<<15
		},
		func(b []byte) (datum, bool) {
			b, ok := bytes.CutPrefix(b, []byte(start))
			if !ok || len(b) < 2 || int(binary.BigEndian.Uint16(b)) != len(b)-2 {
				return datum{}, false
			}
			return datum{asString, b[2:]}, true
		},
	}
}
