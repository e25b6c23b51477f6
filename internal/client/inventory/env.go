package inventory

import (
	"regexp"
	"strings"
)

var (
	// A secret that is commented out is still on the disk.
	assignmentPattern = regexp.MustCompile(`^[\s#]*(?:(?i:export|set)\s+)?([A-Za-z_][\w.-]{0,99})\s*=(.*)`)
	commentPattern    = regexp.MustCompile(`\s+#.*`)
	// A line of base64 with padding looks like an assignment, whose name would be printed.
	encodedPattern = regexp.MustCompile(`^[\s#]*[\w+/-]+=={1,2}["'\s]*$`)
)

// envSettings reads a .env file. The libraries for that expand references, quote
// lines in their errors and give no line numbers.
func (inv *Inventory) envSettings(path, s string) (settings []setting) {
	lines := strings.Split(s, "\n")
	unclosed := map[string]bool{} // so that no quote is sought to the end twice
	for i := 0; i < len(lines); i++ {
		line := strings.NewReplacer("\u00a0", " ", "\ufeff", "").Replace(lines[i])
		m := assignmentPattern.FindStringSubmatch(line)
		if m == nil || encodedPattern.MatchString(line) {
			continue
		}
		found := setting{label: m[1], name: m[1], line: i + 1}
		value, commented := strings.TrimSpace(m[2]), strings.HasPrefix(strings.TrimSpace(line), "#")
		switch {
		case value != "" && strings.ContainsAny(value[:1], "\"'`"):
			quote, parts := value[:1], []string{value[1:]}
			end := closing(parts[0], quote)
			for end < 0 && !commented && !unclosed[quote] && i+len(parts) < len(lines) {
				parts = append(parts, lines[i+len(parts)])
				end = closing(parts[len(parts)-1], quote)
			}
			if end < 0 {
				if !commented && !unclosed[quote] {
					inv.note("%s:%d has a quote that is not closed: its value was taken to end with the line", path, i+1)
					unclosed[quote] = true
				}
				found.value = parts[0]
				break
			}
			parts[len(parts)-1] = parts[len(parts)-1][:end]
			found.value = strings.Join(parts, "\n")
			if i += len(parts) - 1; quote == `"` {
				found.value = strings.NewReplacer(`\n`, "\n", `\"`, `"`, `\\`, `\`).Replace(found.value)
			}
		default:
			found.value = commentPattern.ReplaceAllString(m[2], "")
		}
		settings = append(settings, found)
	}
	return settings
}

// closing returns the index of the quote that ends a value, or -1.
func closing(s, quote string) int {
	for i := 0; i < len(s); i++ {
		if s[i] == quote[0] {
			return i
		} else if s[i] == '\\' && quote == `"` {
			i++
		}
	}
	return -1
}
