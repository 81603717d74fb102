package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"strings"
	"unicode/utf8"

	"github.com/seglock/seglock/compat"
	"github.com/seglock/seglock/internal/lines"
)

// Reading what printer.jsonEntry writes.

type entryLine struct {
	Key        json.RawMessage `json:"key"`
	Value      json.RawMessage `json:"value"`
	KeyHex     bool            `json:"key_hex"`
	ValueHex   bool            `json:"value_hex"`
	KeyBytes   string          `json:"key_bytes"`
	ValueBytes string          `json:"value_bytes"`
}

func (c *codec) parseLine(text []byte) (e compat.Entry, err error) {
	if !utf8.Valid(text) {
		return e, errors.New("it is not UTF-8")
	}
	l, ok := splitLine(text)
	if !ok {
		other := new(entryLine)
		if err := lines.Decode(text, other); err != nil {
			return e, fmt.Errorf("it is no entry as `seglock dump --json` writes them: %w", err)
		}
		l = *other
	}
	if e.Key, err = c.key.parseJSON(l.Key, l.KeyHex, l.KeyBytes); err == nil {
		e.Value, err = c.value.parseJSON(l.Value, l.ValueHex, l.ValueBytes)
	}
	return e, err
}

// splitLine takes apart most lines that dump writes, in a tenth of the time of encoding/json.
func splitLine(text []byte) (l entryLine, ok bool) {
	field := func(start string) (value []byte) {
		rest, ok := bytes.CutPrefix(text, []byte(start))
		end := bytes.IndexByte(rest, ',')
		switch {
		case !ok || len(rest) < 2:
			return nil
		case rest[0] == '"':
			end = 2 + bytes.IndexByte(rest[1:], '"')
		case end < 0:
			end = len(rest) - 1
		}
		if value, text = rest[:end], rest[end:]; !isSimple(value) {
			return nil
		}
		return value
	}
	l.Key, l.Value = field(`{"key":`), field(`,"value":`)
	text, l.KeyHex = bytes.CutPrefix(text, []byte(`,"key_hex":true`))
	text, l.ValueHex = bytes.CutPrefix(text, []byte(`,"value_hex":true`))
	return l, l.Key != nil && l.Value != nil && string(text) == "}"
}

// isSimple reports whether a value is a string without escapes, or has only what numbers have.
func isSimple(value []byte) bool {
	quoted := len(value) > 1 && value[0] == '"'
	for _, c := range value {
		if quoted && (c == '\\' || c < ' ') || !quoted && (c < '0' || c > '9') && c != '-' && c != '.' {
			return string(value) == "null" || string(value) == "true" || string(value) == "false"
		}
	}
	return len(value) > 0
}

var escapedReplacement = regexp.MustCompile(`(?i)\x{fffd}|\\ufffd`)

// parseJSON takes the exact bytes, if there are any, unless the text has been edited.
func (c *column) parseJSON(raw []byte, isHex bool, exact string) (b []byte, err error) {
	text, quoted := string(raw), bytes.HasPrefix(raw, []byte(`"`))
	if quoted && bytes.IndexByte(raw, '\\') < 0 {
		text = text[1 : len(text)-1]
	} else if quoted {
		var decoded string
		if err := json.Unmarshal(raw, &decoded); err != nil {
			return nil, err
		}
		if text = decoded; strings.Count(text, "\ufffd") > len(escapedReplacement.FindAll(bytes.ReplaceAll(raw, []byte(`\\`), nil), -1)) {
			return nil, fmt.Errorf("the %s has half a surrogate pair", c.role)
		}
	}
	if exact != "" {
		if stored, err := c.inHex().parseToStore(exact); err != nil || compat.ParseString(c.show(stored).bytes) == text {
			return stored, err
		}
	}
	switch absent := raw == nil || !quoted && text == "null"; {
	case absent && c.form == compat.None:
		return nil, nil
	case absent:
		return nil, fmt.Errorf("it has no %s", c.role)
	case isHex:
		return c.inHex().parseToStore(text)
	case c.want == hexFormat.want:
		return nil, fmt.Errorf("the %ss of this map, of class %s, must be in hex, with \"%[1]s_hex\":true", c.role, c.stored.Class)
	case !quoted && c.form == compat.String:
		return nil, fmt.Errorf("the %s %.100s is no string", c.role, text)
	}
	return c.parse(text)
}

func (c column) inHex() column {
	c.format = hexFormat
	return c
}
