package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/seglock/seglock/compat"
	"github.com/seglock/seglock/doctor"
	"github.com/seglock/seglock/internal/chronicle"
)

func (a *app) needMap(f *doctor.File) error {
	if _, isMap := f.Header(); !isMap {
		return fmt.Errorf("%s is a lock table, which has no entries: %w", a.path, compat.ErrNotMap)
	}
	return nil
}

// mapFlags say how a map is opened.
type mapFlags struct{ untracked, allowGrowth bool }

func (o *mapFlags) register(cmd *cobra.Command) {
	cmd.Flags().BoolVar(&o.untracked, "untracked", false, "do without the map's side table; if seglock is then killed, its locks stay behind")
}

func (o *mapFlags) registerForWriting(cmd *cobra.Command) {
	o.register(cmd)
	cmd.Flags().BoolVar(&o.allowGrowth, "allow-growth", false,
		"lengthen the file even beside JVMs, which can ruin the map unless each uses it from one thread")
}

// onMap calls fn with the map open for locking.
func (a *app) onMap(ctx context.Context, o mapFlags, fn func(*compat.Map) error) error {
	open := compat.OpenTracked
	if o.untracked {
		open = compat.Open
	}
	if a.file != nil { // or the kernel could not prove, for growth, that nobody else has it open
		_ = a.file.Close() // it is read-only
	}
	opening, cancel := a.opening(ctx, 0)
	defer cancel()
	m, err := open(opening, a.path)
	if err != nil {
		return err
	}
	if o.allowGrowth {
		m.AllowGrowth()
	}
	return errors.Join(fn(m), m.Close())
}

// onMapFile is onFile for a subcommand that needs a map.
func (a *app) onMapFile(fn func(ctx context.Context, f *doctor.File, args []string) error) func(*cobra.Command, []string) error {
	return a.onFile(func(ctx context.Context, f *doctor.File, args []string) error {
		if err := a.needMap(f); err != nil {
			return err
		}
		return fn(ctx, f, args)
	})
}

// codecFlags say how keys and values are written.
type codecFlags struct{ hex, decode bool }

func (o *codecFlags) register(cmd *cobra.Command, hexUsage string) {
	cmd.Flags().BoolVar(&o.hex, "hex", false, hexUsage)
	cmd.Flags().BoolVar(&o.decode, "decode", false,
		"also write Boolean, Byte, Short, Character, Float, UUID, enums, IntValue and LongValue as themselves, not in hex")
	cmd.MarkFlagsMutuallyExclusive("hex", "decode")
}

// A codec turns a map's keys and values into text, and back.
type codec struct{ key, value column }

// A column is the keys or the values of a map.
type column struct {
	format
	role    string // "key" or "value"
	form    compat.Form
	stored  chronicle.Type
	size    int64 // that they all have, or -1
	decodes bool  // --decode would change the format
}

func (o codecFlags) codec(f *doctor.File) (c codec) {
	layout := chronicle.Unbox(f)
	h, _ := f.Header()
	c.key, c.value = o.column("key", h.Key.Form, layout.Key), o.column("value", h.Value.Form, layout.Value)
	c.key.size, _ = layout.KeySize()
	c.value.size, _ = layout.ValueSize()
	return c
}

func (o codecFlags) column(role string, form compat.Form, stored chronicle.Type) column {
	c := column{format: hexFormat, role: role, form: form, stored: stored}
	if plain, ok := plainFormats[form]; ok && !o.hex {
		c.format = plain
	} else if decoded, ok := decodedFormat(stored); ok && o.decode {
		c.format = decoded
	} else {
		c.decodes = ok
	}
	return c
}

// parse returns the bytes that Java stores for a text.
func (c column) parse(text string) ([]byte, error) {
	b, ok := c.format.parse(text)
	if !ok {
		return nil, usagef("%s %q is not %s%s", c.role, text, c.want, c.suggestion())
	}
	return b, nil
}

// parseToStore also refuses bytes on which Java would throw, as far as that can be seen.
func (c column) parseToStore(text string) ([]byte, error) {
	b, err := c.parse(text)
	if err == nil && !c.readable(b) {
		return nil, usagef("%s %.100q, taken as hex, is nothing that Java can read as a %s%s", c.role, text, c.stored.Class, c.suggestion())
	}
	return b, err
}

func (c column) suggestion() string {
	return when(c.decodes, fmt.Sprintf("; --decode may take it as a %s", c.stored.Class))
}

// show falls back on hex for bytes that are not of their format.
func (c column) show(b []byte) datum {
	if d, ok := c.format.show(b); ok {
		return d
	}
	return datum{asHex, b}
}

// isExact reports whether the text of d gives b back, as that of a string with half a
// surrogate pair does not, nor that of most NaNs.
func (c column) isExact(d datum, b []byte) bool {
	switch {
	case d.kind == asHex, d.kind == asNull, c.form == compat.Long, c.form == compat.Integer:
		return true
	case c.form == compat.String:
		return isUnicode(b)
	}
	again, ok := c.format.parse(compat.ParseString(d.bytes))
	return ok && bytes.Equal(again, b)
}

// isUnicode reports whether b is what compat.AppendString makes of some text.
func isUnicode(b []byte) bool {
	for n := 0; len(b) > 0; b = b[n:] {
		if n = 1; b[0]-1 >= utf8.RuneSelf-1 {
			var r rune
			if r, n = decodeJavaRune(b); !bytes.Equal(compat.AppendString(make([]byte, 0, 6), string(r)), b[:n]) {
				return false
			}
		}
	}
	return true
}

// toRaw and fromRaw leave bytes as they are, except that a string is UTF-8 if it can be.
func (c column) toRaw(stored []byte) []byte {
	if c.form == compat.String && !utf8.Valid(stored) && isUnicode(stored) {
		return []byte(compat.ParseString(stored))
	}
	return stored
}

func (c column) fromRaw(b []byte) ([]byte, error) {
	if c.form == compat.String && utf8.Valid(b) {
		return compat.AppendString(nil, string(b)), nil
	}
	if !c.readable(b) {
		return nil, usagef("the input is nothing that Java can read as a %s", c.stored.Class)
	}
	return b, nil
}

func (c column) isEnum(b []byte) bool {
	return c.stored.DataAccess == serializable && bytes.HasPrefix(b, []byte(streamHeader+enumTag))
}

// checkEnums keeps a constant's name from being stored for a class that is no enum. The
// header does not tell, so it asks the first entry, if there is one.
func (c codec) checkEnums(m *compat.Map, key, value []byte) error {
	for i := 0; i < m.Header().Segments && (c.key.isEnum(key) || c.value.isEnum(value)); i++ {
		segment, err := m.Segment(i)
		if err != nil {
			return err
		}
		for e, err := range segment.Peek() {
			if err != nil {
				break
			}
			return errors.Join(c.key.checkEnum(key, e.Key), c.value.checkEnum(value, e.Value))
		}
	}
	return nil
}

func (c column) checkEnum(given, present []byte) error {
	if c.show(given).kind != asHex && c.show(present).kind == asHex {
		return usagef("the %ss of this map, of class %s, are no enum: give the %[1]s in hex", c.role, c.stored.Class)
	}
	return nil
}

// explain adds to compat.ErrNotFound why the map can have no such key at all, if that is so.
func (c column) explain(key []byte, err error) error {
	switch {
	case !errors.Is(err, compat.ErrNotFound):
	case c.size >= 0 && int64(len(key)) != c.size:
		return fmt.Errorf("%w: it has the wrong size, %s, where this map's keys, of class %s, have %d%s",
			err, count(len(key), "byte", "bytes"), c.stored.Class, c.size, c.suggestion())
	case c.stored.DataAccess == serializable && !bytes.HasPrefix(key, []byte(streamHeader)):
		return fmt.Errorf("%w: it has the wrong type, since this map's keys are serialized Java objects of class %s%s",
			err, c.stored.Class, c.suggestion())
	case c.isEnum(key):
		return fmt.Errorf("%w: it was taken as a constant of an enum %s", err, c.stored.Class)
	}
	return err
}
