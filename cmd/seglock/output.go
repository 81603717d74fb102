package main

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"unicode/utf8"

	"golang.org/x/term"
)

// A printer escapes all that it prints, so that no caller can forget to. Its first
// error sticks, and Flush returns it.
type printer struct {
	out     *bufio.Writer
	scratch []byte
}

func newPrinter(ctx context.Context, to io.Writer) *printer {
	return &printer{out: bufio.NewWriterSize(&abandoning{ctx: ctx, to: to}, 64<<10)}
}

func (p *printer) Flush() error { return p.out.Flush() }

func (p *printer) line(format string, args ...any) { _ = p.fields(fmt.Sprintf(format, args...)) }

// fields prints a line with tabs between its parts.
func (p *printer) fields(parts ...string) error {
	for i, part := range parts {
		if i > 0 {
			_ = p.out.WriteByte('\t')
		}
		_, _ = p.out.WriteString(escape(part))
	}
	return p.out.WriteByte('\n')
}

// json prints v on one line.
func (p *printer) json(v any) error {
	var b bytes.Buffer
	encoder := json.NewEncoder(&b)
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(v); err != nil {
		return err
	}
	for _, r := range strings.TrimSuffix(b.String(), "\n") {
		_, _ = p.out.Write(appendGraphicJSON(p.out.AvailableBuffer(), r))
	}
	return p.out.WriteByte('\n')
}

// escape spells out, as Go does, whatever a terminal might obey rather than show.
func escape(s string) string {
	if !strings.ContainsFunc(s, func(r rune) bool { return r == utf8.RuneError || !strconv.IsGraphic(r) }) {
		return s
	}
	var b strings.Builder
	for len(s) > 0 {
		r, n := utf8.DecodeRuneInString(s)
		if r == utf8.RuneError || !strconv.IsGraphic(r) {
			b.WriteString(strings.Trim(strconv.QuoteToGraphic(s[:n]), `"`))
		} else {
			b.WriteRune(r)
		}
		s = s[n:]
	}
	return b.String()
}

// abandoning gives up a write when its context ends, or a reader that has stopped
// would keep the process from obeying a signal.
type abandoning struct {
	ctx context.Context
	to  io.Writer
	own []byte // a buffer that no abandoned write is still reading
}

func (w *abandoning) Write(b []byte) (int, error) {
	own, done := append(w.own[:0], b...), make(chan error, 1)
	w.own = nil
	go func() {
		_, err := w.to.Write(own)
		done <- err
	}()
	select {
	case err := <-done:
		if w.own = own; err != nil {
			return 0, err
		}
		return len(b), nil
	case <-w.ctx.Done():
		return 0, w.ctx.Err()
	}
}

// interruptibly is abandoning for a reader.
func interruptibly(ctx context.Context, from io.Reader) io.Reader {
	r, w := io.Pipe()
	go func() {
		_, err := io.CopyBuffer(w, struct{ io.Reader }{from}, make([]byte, 64<<10))
		w.CloseWithError(err)
	}()
	context.AfterFunc(ctx, func() { w.CloseWithError(ctx.Err()) })
	return r
}

func isTerminal(f *os.File) bool { return term.IsTerminal(int(f.Fd())) && enableControls(f) }

func count[N int | int64 | uint64](n N, one, many string) string {
	if n == 1 {
		return "1 " + one
	}
	return fmt.Sprint(n, " ", many)
}
