package chronicle

import (
	"fmt"
	"iter"
	"regexp"
	"strconv"
	"strings"
)

// The header is in Chronicle's TextWire, which only looks like YAML: a YAML
// library rejects "!type !seq" and "!type [I", which real headers contain.
//
// Wire quotes a text that has a control character or any of ",#:{}[]", or that begins
// with an apostrophe. Every other may stand bare, with spaces and quotation marks in it,
// even first. So a quotation mark opens a string only if that ends where a value can.
var wireToken = regexp.MustCompile(`!type +[^\s,{}]+|![^\s,{}]*|#.*|[{}\[\],]|` +
	`("(?:\\.|[^"\\\n])*"|'(?:\\.|[^'\\\n])*')[ \t\r]*(?::|(?m:$)|([,{}\[\]#]))|` +
	`(?:[^\s{}\[\],:#]|:\S)(?:[^\n{}\[\],:#]|:\S)*:?|:`)

// tokens yields those of a text. A name comes with its colon.
func tokens(text string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for {
			at := wireToken.FindStringSubmatchIndex(text)
			if at == nil {
				return
			}
			end := at[1]
			if at[4] >= 0 { // what follows a string is the next token
				end = at[4]
			}
			if !yield(strings.TrimSpace(text[at[0]:end])) {
				return
			}
			text = text[end:]
		}
	}
}

// fields is the top two levels of a header. A field's text is the first token of
// its value, which for an object is its class. The header's own class is under
// "", and the field b of the object in a is under "a.b".
//
// The getters remember their first failure in err.
type fields struct {
	text map[string]string
	err  error
}

func parseFields(header string) (*fields, error) {
	f := &fields{text: map[string]string{}}
	var (
		depth       int
		outer, name string
		wanted      = true // the next token is the value of name
	)
	for token := range tokens(header) {
		switch {
		case strings.HasPrefix(token, "#"):
			continue
		case token == "{", token == "[":
			depth++
		case token == "}", token == "]":
			if depth--; depth <= 0 {
				return f, nil
			}
		case wanted:
			if _, taken := f.text[name]; !taken { // a subclass may reuse a name
				f.text[name] = strings.Trim(token, `"'`)
			}
		case strings.HasSuffix(token, ":") && depth <= 2:
			if name = token[:len(token)-1]; depth == 2 {
				name = outer + "." + name
			} else {
				outer = name
			}
			wanted = true
			continue
		}
		wanted = false
	}
	return nil, fmt.Errorf("%w: its header has no closing brace", ErrDamaged)
}

func (f *fields) check(ok bool, name, complaint string) {
	if ok || f.err != nil {
		return
	}
	if text, present := f.text[name]; present {
		f.err = fmt.Errorf("%w: its header's %s, %.80q, %s", ErrDamaged, name, text, complaint)
	} else {
		f.err = fmt.Errorf("%w: its header has no %s", ErrDamaged, name)
	}
}

// number returns least if the field is bad, so that the caller can carry on.
func (f *fields) number(name string, least, most int64) int64 {
	n, err := strconv.ParseInt(f.text[name], 10, 64)
	if err != nil || n < least || n > most {
		f.check(false, name, fmt.Sprintf("is not a number from %d to %d", least, most))
		return least
	}
	return n
}

func (f *fields) multiple(name string, of, least, most int64) int64 {
	n := f.number(name, least, most)
	f.check(n%of == 0, name, fmt.Sprintf("is not a multiple of %d", of))
	return n
}

func (f *fields) powerOfTwo(name string, least, most int64) int64 {
	n := f.number(name, least, most)
	f.check(n&(n-1) == 0, name, "is not a power of two")
	return n
}

func (f *fields) flag(name string) bool {
	text := f.text[name]
	f.check(text == "true" || text == "false", name, "is neither true nor false")
	return text == "true"
}

// class returns the class of an object, or the class that a type literal names.
func (f *fields) class(name string) string {
	text := f.text[name]
	f.check(text != "", name, "is not a class")
	return strings.Trim(strings.TrimPrefix(text, "!type "), `! "`)
}
