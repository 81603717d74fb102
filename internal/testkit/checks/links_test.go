package checks

import (
	"fmt"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
)

var (
	link        = regexp.MustCompile(`(?m)(?:\]\(|^\[[^\]]+\]: +|<img [^>]*src=")([^)"\s]+)`)
	codeSpan    = regexp.MustCompile("`[^`]*`")
	heading     = regexp.MustCompile(`(?m)^#+ +(.*)$`)
	punctuation = regexp.MustCompile(`[^\pL\pN _-]`)
)

// anchors returns the names that GitHub gives to the headings.
func (p page) anchors() (names []string) {
	seen := map[string]int{}
	for _, h := range heading.FindAllStringSubmatch(p.prose, -1) {
		name := strings.ReplaceAll(punctuation.ReplaceAllString(strings.ToLower(strings.TrimSpace(h[1])), ""), " ", "-")
		if seen[name]++; seen[name] > 1 {
			name = fmt.Sprint(name, "-", seen[name]-1)
		}
		names = append(names, name)
	}
	return names
}

func TestRelativeLinksResolve(t *testing.T) {
	files, checked := projectFiles(t), 0
	for _, p := range pages(t) {
		for _, l := range link.FindAllStringSubmatch(codeSpan.ReplaceAllString(p.prose, "code"), -1) {
			if strings.Contains(l[1], ":") {
				continue
			}
			checked++
			file, anchor, _ := strings.Cut(l[1], "#")
			target := p.name
			if file != "" {
				target = path.Join(path.Dir(p.name), file)
			}
			if !slices.ContainsFunc(files, func(f string) bool { return f == target || strings.HasPrefix(f, target+"/") }) {
				t.Errorf("%s links to %s, which is not in the project", p.name, l[1])
			} else if anchor != "" && strings.HasSuffix(target, ".md") {
				assert.Contains(t, readPage(t, target).anchors(), anchor, "%s links to %s", p.name, l[1])
			}
		}
	}
	assert.NotZero(t, checked)
}
