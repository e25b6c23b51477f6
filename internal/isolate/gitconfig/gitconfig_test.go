package gitconfig

import (
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/behalf-iam/behalf/internal/dev/need"
)

func samples() []string {
	return []string{
		"[core]\n\tbare = false\n[remote \"o\\\"r.x\"]\n\turl = a ; comment\n",
		"\ufeff[Core] FSMonitor = \"a b\" c\\\n d # e\r\n[a.B]\r\nc\r\n",
		"[a]b=1[c]d=2\n[a][core]pager=\"x;y\\t\\\\\"\n# [alias] \\\nx = !y",
		"[a \"\"]\nb = \\\n",
	}
}

// Whatever git and this package both read, they read alike: otherwise an agent could hide a setting from the sweep.
func TestGitAgrees(t *testing.T) {
	t.Parallel()
	git, file, random := need.Program(t, "git"), filepath.Join(t.TempDir(), "config"), rand.New(rand.NewPCG(1, 2))
	pieces := []string{"[", "]", "\"", "\\", "\n", "\r\n", "\r", " ", "#", ";", "=", ".", "core", "x", "\\\n", "\v"}
	compared := 0
	for i := range 1000 {
		text := samples()[i%len(samples())]
		for range min(i/len(samples()), 2) {
			at := random.IntN(len(text))
			text = text[:at] + pieces[random.IntN(len(pieces))] + text[at:]
		}
		parsed, err := Parse([]byte(text))
		if err != nil && i >= len(samples()) {
			continue
		} else if err != nil {
			t.Fatalf("%q: %v", text, err)
		}
		os.WriteFile(file, []byte(text), 0o600)
		listed, err := exec.Command(git, "config", "--file", file, "--list", "-z").Output()
		ours := ""
		for _, e := range parsed.Entries {
			ours += e.Key + map[bool]string{false: "\n" + e.Value}[e.Bare] + "\x00"
		}
		// Versions of git differ in whether white space within a value becomes a blank.
		blank := strings.NewReplacer("\t", " ", "\r", " ")
		if compared++; err != nil || blank.Replace(string(listed)) != blank.Replace(ours) {
			t.Errorf("%q: git reads %q (%v), and we %q", text, listed, err, ours)
		}
	}
	if compared < 150 {
		t.Errorf("only %d were compared", compared)
	}
}

func FuzzEdit(f *testing.F) {
	for _, text := range samples() {
		f.Add([]byte(text), uint8(1))
	}
	f.Fuzz(func(t *testing.T, text []byte, n uint8) {
		parsed, err := Parse(text)
		if err != nil || len(parsed.Entries) == 0 {
			return
		}
		if again, err := Parse(Format(parsed.Entries)); err != nil || !slices.Equal(again.Entries, parsed.Entries) {
			t.Fatalf("%q is written as %q", text, Format(parsed.Entries))
		}
		dropped, added := parsed.Entries[int(n)%len(parsed.Entries)], Entries{{Key: "branch.a\"b.merge", Value: " c#\n"}, {Key: "a.z"}}
		drop := func(e Entry) bool { return e == dropped }
		edited := parsed.Edit(drop, added)
		// Only the order among the values of one key has a meaning.
		byKey := func(entries Entries) Entries {
			return slices.SortedStableFunc(slices.Values(entries), func(a, b Entry) int { return strings.Compare(a.Key, b.Key) })
		}
		want := slices.Concat(slices.DeleteFunc(slices.Clone(parsed.Entries), drop), added)
		if again, err := Parse(edited); err != nil || !slices.Equal(byKey(again.Entries), byKey(want)) {
			t.Fatalf("%q without %v is %q", text, dropped, edited)
		}
	})
}

func TestAnEditIsTidy(t *testing.T) {
	parsed, _ := Parse([]byte("# mine\n[core]\n\ta = 1\n[remote \"old\"]\n\turl = x\n[user]\n\tname = Ada\n"))
	got := parsed.Edit(func(e Entry) bool { return e.Key == "remote.old.url" }, Entries{{Key: "remote.new.url", Value: "x"}, {Key: "core.b", Value: "2"}})
	if want := "# mine\n[core]\n\ta = 1\n\tb = 2\n[user]\n\tname = Ada\n[remote \"new\"]\n\turl = x\n"; string(got) != want {
		t.Error(string(got))
	}
}
