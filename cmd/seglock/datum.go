package main

import (
	"encoding/hex"
	"slices"
	"strconv"
	"strings"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/seglock/seglock/compat"
)

// A datum is a key or value that is ready to be printed. It may be very large, so it is
// turned into text piece by piece, without a copy and without garbage.
type datum struct {
	kind  datumKind
	bytes []byte
}

type datumKind uint8

const (
	asHex     datumKind = iota
	asString            // in the encoding of compat.AppendString
	asLiteral           // a number or Boolean, which JSON spells alike
	asNull              // the value of a set's key
)

// plain is for a message, which the printer escapes.
func (d datum) plain() string {
	if d.kind == asHex {
		return hex.EncodeToString(d.bytes)
	}
	return strings.ReplaceAll(compat.ParseString(d.bytes), `\`, `\\`)
}

// entry prints a line with a tab between the key and the value.
func (p *printer) entry(key, value datum) error {
	p.datum(key, appendPlainRune)
	_, _ = p.out.WriteString(when(value.kind != asNull, "\t"))
	return p.value(value)
}

func (p *printer) value(d datum) error {
	p.datum(d, appendPlainRune)
	return p.out.WriteByte('\n')
}

// jsonEntry adds the bytes of a key or value that its text does not give back.
func (p *printer) jsonEntry(c codec, e compat.Entry) error {
	key, value := c.key.show(e.Key), c.value.show(e.Value)
	p.jsonField(`{"key":`, key)
	p.jsonField(`,"value":`, value)
	_, _ = p.out.WriteString(when(key.kind == asHex, `,"key_hex":true`) + when(value.kind == asHex, `,"value_hex":true`))
	if !c.key.isExact(key, e.Key) {
		p.jsonField(`,"key_bytes":`, datum{asHex, e.Key})
	}
	if !c.value.isExact(value, e.Value) {
		p.jsonField(`,"value_bytes":`, datum{asHex, e.Value})
	}
	_, err := p.out.WriteString("}\n")
	return err
}

func (p *printer) jsonField(start string, d datum) {
	quote := when(d.kind == asHex || d.kind == asString, `"`)
	_, _ = p.out.WriteString(start + quote + when(d.kind == asNull, "null"))
	p.datum(d, appendJSONRune)
	_, _ = p.out.WriteString(quote)
}

func (p *printer) datum(d datum, appendRune func([]byte, rune) []byte) {
	const piece = 4 << 10
	for b := d.bytes; len(b) > 0; {
		text := p.scratch[:0]
		if d.kind == asHex {
			n := min(len(b), piece)
			text, b = hex.AppendEncode(text, b[:n]), b[n:]
		}
		for len(b) > 0 && len(text) < piece {
			r, n := decodeJavaRune(b)
			text, b = appendRune(text, r), b[n:]
		}
		p.scratch = text
		if _, err := p.out.Write(text); err != nil {
			return // it sticks
		}
	}
}

// decodeJavaRune is one step of compat.ParseString.
func decodeJavaRune(b []byte) (r rune, size int) {
	surrogate := func(b []byte) rune {
		if len(b) < 3 || b[0] != 0xed || b[1]&0xe0 != 0xa0 || b[2]&0xc0 != 0x80 {
			return 0
		}
		return 0xd000 | rune(b[1]&0x3f)<<6 | rune(b[2]&0x3f)
	}
	high := surrogate(b)
	if high == 0 {
		return utf8.DecodeRune(b)
	}
	if r = utf16.DecodeRune(high, surrogate(b[3:])); r == utf8.RuneError {
		return r, 3
	}
	return r, 6
}

// appendPlainRune doubles backslashes, so that escapes can be told from data.
func appendPlainRune(b []byte, r rune) []byte {
	if r != '\\' && strconv.IsGraphic(r) {
		return utf8.AppendRune(b, r)
	}
	quoted := strconv.AppendQuoteRuneToGraphic(b, r)
	return slices.Delete(quoted[:len(quoted)-1], len(b), len(b)+1)
}

func appendJSONRune(b []byte, r rune) []byte {
	if r < utf8.RuneSelf {
		if i := strings.IndexByte("\"\\\b\f\n\r\t", byte(r)); i >= 0 {
			return append(b, '\\', `"\bfnrt`[i])
		}
	}
	return appendGraphicJSON(b, r)
}

// appendGraphicJSON also escapes what encoding/json lets through: DEL, the C1 controls and
// those of text direction.
func appendGraphicJSON(b []byte, r rune) []byte {
	if strconv.IsGraphic(r) {
		return utf8.AppendRune(b, r)
	}
	for _, unit := range utf16.AppendRune(make([]uint16, 0, 2), r) {
		b = hex.AppendEncode(append(b, `\u`...), []byte{byte(unit >> 8), byte(unit)})
	}
	return b
}
