package main

import (
	"bytes"
	"slices"

	"github.com/seglock/seglock/compat"
)

// readable reports whether Java may be able to read b. The map itself checks a fixed size,
// and nothing is known of a custom marshaller.
func (c column) readable(b []byte) bool {
	switch {
	case c.form == compat.String:
		return isJavaText(b)
	case c.stored.DataAccess == serializable:
		if boxed, ok := boxedFormat(c.stored.Class); ok {
			_, ok = boxed.show(b)
			return ok || c.stored.Class == "Char" && len(b) == len(characterStart)+2 && bytes.HasPrefix(b, []byte(characterStart)) // a lone surrogate
		}
		return beginsObject(b)
	case c.stored.DataAccess == "ExternalizableDataAccess":
		return bytes.HasPrefix(b, []byte(streamHeader))
	}
	return true
}

// beginsObject reports whether b is a stream that begins with an object, a string, an
// array, a class or an enum's constant.
func beginsObject(b []byte) bool {
	rest, ok := bytes.CutPrefix(b, []byte(streamHeader))
	return ok && len(rest) >= 3 && bytes.IndexByte([]byte("\x73\x74\x75\x76\x7c\x7e"), rest[0]) >= 0
}

// isJavaText reports whether b is a sequence of 16-bit characters, of one to three bytes each.
func isJavaText(b []byte) bool {
	for len(b) > 0 {
		n := [16]int{1, 1, 1, 1, 1, 1, 1, 1, 12: 2, 13: 2, 14: 3}[b[0]>>4]
		if n == 0 || n > len(b) || slices.ContainsFunc(b[1:n], func(c byte) bool { return c&0xc0 != 0x80 }) {
			return false
		}
		b = b[n:]
	}
	return true
}
