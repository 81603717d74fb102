// Package lines reads files of JSON lines as people save them: with a byte-order mark,
// in UTF-16, with any line ends, with blank lines, and with no last newline.
package lines

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"io"
	"iter"
	"math"
	"unicode/utf16"
	"unicode/utf8"
)

// A Line is one that is not blank.
type Line struct {
	Number int    // from 1, with the blank ones
	Text   []byte // in UTF-8, without spaces around it. It is overwritten by the next.
	Ended  bool   // by a line end, and not only by the end of the file
}

// Read ranges over the lines of r. An error comes last.
func Read(r io.Reader) iter.Seq2[Line, error] {
	return func(yield func(Line, error) bool) {
		var l Line
		in := bufio.NewScanner(toUTF8(r))
		in.Buffer(make([]byte, 64<<10), math.MaxInt)
		in.Split(func(data []byte, atEOF bool) (int, []byte, error) {
			line, _, _ := bytes.Cut(data, []byte("\n")) // IndexAny takes longer than these two
			line, _, _ = bytes.Cut(line, []byte("\r"))
			end := len(line)
			switch l.Ended = end < len(data); {
			case !l.Ended && atEOF && len(data) > 0 && in.Err() == nil: // an error may have cut it
				return len(data), data, nil
			case !l.Ended, end == len(data)-1 && data[end] == '\r' && !atEOF:
				return 0, nil, nil
			case bytes.HasPrefix(data[end:], []byte("\r\n")):
				return end + 2, data[:end], nil
			}
			return end + 1, data[:end], nil
		})
		for in.Scan() {
			l.Number++
			// Files that were joined have a mark within, and DOS ends one with Ctrl-Z.
			if l.Text = bytes.Trim(in.Bytes(), " \t\ufeff\x1a"); len(l.Text) > 0 && !yield(l, nil) {
				return
			}
		}
		if err := in.Err(); err != nil {
			yield(Line{Number: l.Number + 1}, err)
		}
	}
}

// toUTF8 knows UTF-16 by its mark, or by the zero in a first character that is ASCII.
func toUTF8(r io.Reader) io.Reader {
	in := bufio.NewReader(r)
	switch start, _ := in.Peek(2); { // an error comes again
	case len(start) < 2:
	case string(start) == "\xff\xfe" || start[1] == 0:
		return &wideReader{in: in, order: binary.LittleEndian}
	case string(start) == "\xfe\xff" || start[0] == 0:
		return &wideReader{in: in, order: binary.BigEndian}
	}
	return in
}

// A wideReader turns UTF-16 into UTF-8. What is no character becomes a byte that is none either,
// so that its line is refused, where other decoders would put in U+FFFD.
type wideReader struct {
	in      *bufio.Reader
	order   binary.ByteOrder
	decoded bytes.Buffer
}

func (w *wideReader) Read(p []byte) (int, error) {
	for w.decoded.Len() == 0 || w.decoded.Len() < len(p) && w.in.Buffered() >= 4 {
		unit, err := w.in.Peek(2)
		if len(unit) == 0 {
			return 0, err
		}
		r, n := rune(-1), len(unit)
		if n == 2 {
			r = rune(w.order.Uint16(unit))
		}
		if utf16.IsSurrogate(r) {
			if pair, _ := w.in.Peek(4); len(pair) == 4 && utf16.DecodeRune(r, rune(w.order.Uint16(pair[2:]))) != utf8.RuneError {
				r, n = utf16.DecodeRune(r, rune(w.order.Uint16(pair[2:]))), 4
			}
		}
		if _, _ = w.in.Discard(n); utf8.ValidRune(r) {
			w.decoded.WriteRune(r)
		} else {
			w.decoded.WriteByte(0xff)
		}
	}
	return w.decoded.Read(p)
}

// Decode parses a line that is one JSON object, with no field that T lacks.
func Decode[T any](line []byte, to *T) error {
	d := json.NewDecoder(bytes.NewReader(line))
	d.DisallowUnknownFields()
	if err := d.Decode(to); err != nil {
		return err
	}
	if d.InputOffset() < int64(len(line)) {
		return errors.New("something follows the object")
	}
	return nil
}
