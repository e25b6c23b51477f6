package isolate

import (
	"cmp"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/behalf-iam/behalf/internal/base/paths"
	"github.com/behalf-iam/behalf/internal/isolate/settings"
)

// This file finds what a shell's start-up files read in turn, without running them.

// maxSourced bounds the files that are read in that search.
const maxSourced = 256

// sourcedSecrets returns the files that start-up files read, and that set a secret. The other files that they
// read, such as a version manager's script, are of use to the agent.
func sourcedSecrets(env, scripts []string) (secrets []string) {
	judge := settings.NewJudge()
	// A loop over files is nearly always there to read each file.
	reads := regexp.MustCompile(
		`(?m)(?:^|[\s;&])(?:(?:source|\\?\.)[ \t]+([^\s;&|]+)|for[ \t]+\w+[ \t]+in[ \t]+([^\n;]+))`)
	first := len(scripts) // the files that are found are appended from here on
	for i := 0; i < len(scripts) && i < first+maxSourced; i++ {
		script, _ := paths.ReadFile(scripts[i], maxSettings) // most do not exist
		if i >= first && judge.AssignsSecret(string(script)) {
			secrets = append(secrets, scripts[i])
		}
		for _, match := range reads.FindAllStringSubmatch(string(script), maxSourced) {
			for _, path := range filesNamed(match[1]+match[2], env) {
				if !slices.Contains(scripts, path) && !paths.Within(path, "/usr") {
					scripts = append(scripts, path)
				}
			}
		}
	}
	return secrets
}

// filesNamed returns the files that some of a shell's words name by their whole paths.
func filesNamed(words string, env []string) (files []string) {
	simplify := strings.NewReplacer(`"`, "", "'", "", "${HOME}", "$HOME", "(N)", "")
	for word := range strings.FieldsSeq(simplify.Replace(words)) {
		word = expand(word, env)
		if !filepath.IsAbs(word) {
			continue
		}
		for _, pattern := range alternatives(word) {
			matches, _ := filepath.Glob(pattern) // what is no pattern names nothing
			files = append(files, matches[:min(len(matches), maxSourced)]...)
		}
	}
	return files
}

// expand replaces a tilde, $NAME and ${NAME:-default}. A variable that is not exported leaves a word that
// names nothing.
func expand(word string, env []string) string {
	if rest, ok := strings.CutPrefix(word, "~/"); ok {
		word = "$HOME/" + rest
	}
	return os.Expand(word, func(variable string) string {
		name, fallback, _ := strings.Cut(strings.Replace(variable, ":=", ":-", 1), ":-")
		if fallback != "" {
			fallback = expand(fallback, env)
		}
		return cmp.Or(lookup(env, name), fallback, "\x00")
	})
}

// alternatives returns a word for each choice in its first braces, as in ~/.{exports,extra}.
func alternatives(word string) (words []string) {
	before, rest, _ := strings.Cut(word, "{")
	choices, after, closed := strings.Cut(rest, "}")
	if !closed {
		return []string{word}
	}
	for choice := range strings.SplitSeq(choices, ",") {
		words = append(words, before+choice+after)
	}
	return words
}
