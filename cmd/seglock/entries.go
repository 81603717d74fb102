package main

import (
	"bytes"
	"context"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/seglock/seglock/compat"
	"github.com/seglock/seglock/doctor"
)

func (a *app) needMap(f *doctor.File) error {
	if _, isMap := f.Header(); !isMap {
		return fmt.Errorf("%s is a lock table, which has no entries: %w", a.path, compat.ErrNotMap)
	}
	return nil
}

// onMap calls fn with the map open for locking.
func (a *app) onMap(ctx context.Context, f *doctor.File, untracked bool, fn func(*compat.Map) error) error {
	if err := a.needMap(f); err != nil {
		return err
	}
	open := compat.OpenTracked
	if untracked {
		open = compat.Open
	}
	opening, cancel := a.opening(ctx, 0)
	defer cancel()
	m, err := open(opening, a.path)
	if err != nil {
		return err
	}
	return errors.Join(fn(m), m.Close())
}

// A codec turns a map's keys and values into text, and text into keys.
type codec struct{ key, value compat.Form }

func newCodec(f *doctor.File, inHex bool) codec {
	if inHex {
		return codec{compat.Opaque, compat.Opaque}
	}
	h, _ := f.Header()
	return codec{h.Key.Form, h.Value.Form}
}

func (c codec) parseKey(text string) ([]byte, error) { return parseDatum("key", c.key, text) }

func (c codec) parseValue(text string) ([]byte, error) { return parseDatum("value", c.value, text) }

func parseDatum(role string, form compat.Form, text string) (key []byte, err error) {
	var n int64
	var x float64
	want := "in hex, two digits a byte"
	switch form {
	case compat.Integer:
		n, err = strconv.ParseInt(text, 10, 32)
		key, want = compat.AppendInteger(nil, int32(n)), "a Java Integer"
	case compat.Long:
		n, err = strconv.ParseInt(text, 10, 64)
		key, want = compat.AppendLong(nil, n), "a Java Long"
	case compat.Double:
		if x, err = strconv.ParseFloat(text, 64); math.IsNaN(x) {
			x = math.Float64frombits(0x7ff8 << 48) // Java's, which is not Go's
		}
		key, want = compat.AppendDouble(nil, x), "a Java Double"
	case compat.String:
		if key, want = compat.AppendString(nil, text), "UTF-8"; !utf8.ValidString(text) {
			err = strconv.ErrSyntax
		}
	default:
		key, err = hex.DecodeString(strings.TrimPrefix(text, "0x"))
	}
	if err != nil {
		return nil, usagef("%s %q is not %s", role, text, want)
	}
	return key, nil
}

// A datum is a decoded key or value.
type datum struct {
	text   string
	number bool // one that JSON can spell
	absent bool // the value of a set's key
}

// decode falls back on hex for bytes that are not of their form.
func decode(form compat.Form, b []byte) datum {
	switch form {
	case compat.Integer:
		if n, err := compat.ParseInteger(b); err == nil {
			return datum{text: strconv.Itoa(int(n)), number: true}
		}
	case compat.Long:
		if n, err := compat.ParseLong(b); err == nil {
			return datum{text: strconv.FormatInt(n, 10), number: true}
		}
	case compat.Double:
		if x, err := compat.ParseDouble(b); err == nil {
			if text, err := json.Marshal(x); err == nil {
				// With a point, so that a reader of JSON does not take it for an integer.
				return datum{text: string(text) + when(!bytes.ContainsAny(text, ".e"), ".0"), number: true}
			}
			return datum{text: strings.NewReplacer("+Inf", "Infinity", "Inf", "Infinity").Replace(strconv.FormatFloat(x, 'g', -1, 64))}
		}
	case compat.String:
		return datum{text: compat.ParseString(b)}
	case compat.None:
		return datum{absent: true}
	}
	return datum{text: hex.EncodeToString(b)}
}

// plain doubles backslashes, so that the printer's escapes can be told from data.
func (d datum) plain() string { return strings.ReplaceAll(d.text, `\`, `\\`) }

// jsonValue is what the encoder spells as d.
func (d datum) jsonValue() any {
	switch {
	case d.absent:
		return nil
	case d.number:
		return json.Number(d.text)
	}
	return d.text
}

func (p *printer) jsonEntry(key, value datum) error {
	return p.json(struct {
		Key   any `json:"key"`
		Value any `json:"value"`
	}{key.jsonValue(), value.jsonValue()})
}
