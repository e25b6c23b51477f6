package signoff

import (
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"math/big"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/crypto/ssh"
	"golang.org/x/crypto/ssh/agent"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/dev/must"
	"github.com/behalf-iam/behalf/internal/dev/need"
	"github.com/behalf-iam/behalf/ockam"
)

type greeting struct {
	To string `json:"to"`
}

func (greeting) Kind() string { return "greeting" }

func statement() string {
	return must.Get(NewStatement(ockam.Identifier{1}, time.Now(), greeting{"<you> é"}))
}

func run(t *testing.T, stdin string, env []string, program string, args ...string) {
	t.Helper()
	cmd := exec.Command(need.Program(t, program), args...)
	cmd.Stdin, cmd.Env = strings.NewReader(stdin), env
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%s %v: %v\n%s", program, args, err, out)
	}
}

// verifyTwice checks a sign-off with our code and with OpenSSH.
func verifyTwice(t *testing.T, so *SignOff, key KeyRef) {
	t.Helper()
	if p, err := so.Verify(People{{Name: "ada", SSHKeys: []ssh.PublicKey{must.Get(ParseSSHKey(key.Public))}}}); err != nil || p.Name != "ada" {
		t.Fatal(p, err)
	}
	signers, sig := filepath.Join(t.TempDir(), "signers"), filepath.Join(t.TempDir(), "sig")
	if err := errors.Join(os.WriteFile(signers, []byte("ada "+key.Public), 0o600), os.WriteFile(sig, []byte(so.SSH), 0o600)); err != nil {
		t.Fatal(err)
	}
	run(t, so.Statement, nil, "ssh-keygen", "-Y", "verify", "-f", signers, "-I", "ada", "-n", "behalf", "-s", sig)
}

func TestKeysThatOpenSSHMade(t *testing.T) {
	for _, options := range [][]string{{"-t", "ed25519"}, {"-t", "ecdsa"}, {"-t", "rsa", "-b", "2048"}, {"-t", "ecdsa", "-m", "PEM"}} {
		path := filepath.Join(t.TempDir(), "key")
		run(t, "", nil, "ssh-keygen", append(options, "-q", "-a", "1", "-N", "open sesame", "-f", path)...)
		answers := []string{"wrong", "open sesame"}
		s := &Signer{Key: must.Get(FindKey(path)), Passphrase: func(string) ([]byte, error) {
			defer func() { answers = answers[1:] }()
			return []byte(answers[0]), nil
		}}
		for range 2 { // a third question would find no answer
			so := must.Get(s.Sign(statement()))
			if verifyTwice(t, so, s.Key); so.Presence {
				t.Error("a key in a file proved presence")
			}
		}
		if must.Get(FindKey(path+".pub")) != s.Key {
			t.Error("the public file names another key than the private one")
		}
	}
}

func TestOpenSSHSignsWithAKeyThatWeMade(t *testing.T) {
	need.Program(t, "ssh-keygen")
	key := must.Get(GenerateKey(filepath.Join(t.TempDir(), "key")))
	so := &SignOff{Statement: statement()}
	so.SSH = string(must.Get(signWithKeygen(key.File, so.Statement)))
	verifyTwice(t, so, key)
}

func socketPath(t *testing.T) string {
	dir := must.Get(os.MkdirTemp("", "ssh")) // a test's own folder is too long for a socket
	t.Cleanup(func() { os.RemoveAll(dir) })
	return filepath.Join(dir, "s")
}

func TestRealSSHAgent(t *testing.T) {
	socket := socketPath(t)
	cmd := exec.CommandContext(t.Context(), need.Program(t, "ssh-agent"), "-D", "-a", socket)
	out := must.Get(cmd.StdoutPipe())
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { cmd.Wait() })
	must.Get(out.Read(make([]byte, 1))) // it speaks once it listens
	path := filepath.Join(t.TempDir(), "key")
	run(t, "", nil, "ssh-keygen", "-q", "-t", "rsa", "-b", "2048", "-N", "", "-f", path)
	s := &Signer{Key: KeyRef{Public: must.Get(FindKey(path)).Public}, AgentSocket: socket}
	if _, err := s.Sign(statement()); err == nil || !strings.Contains(err.Error(), "ssh-add") {
		t.Errorf("an empty agent gave %v", err)
	}
	run(t, "", []string{"SSH_AUTH_SOCK=" + socket}, "ssh-add", path)
	if keys := AgentKeys(socket); !slices.Equal(keys, []KeyRef{s.Key}) {
		t.Errorf("the agent has %v", keys)
	}
	verifyTwice(t, must.Get(s.Sign(statement())), s.Key)
}

// A fakeToken is an ssh-agent with one FIDO key. It signs as OpenSSH's
// PROTOCOL.u2f says, and ssh-keygen is the judge of that.
type fakeToken struct {
	agent.Agent
	public ssh.PublicKey
	flags  byte
	sign   func(message []byte) []byte
}

func (f *fakeToken) List() ([]*agent.Key, error) {
	return []*agent.Key{{Format: f.public.Type(), Blob: f.public.Marshal()}}, nil
}

func (f *fakeToken) Sign(_ ssh.PublicKey, data []byte) (*ssh.Signature, error) {
	application, hash, rest := sha256.Sum256([]byte("ssh:")), sha256.Sum256(data), []byte{f.flags, 0, 0, 0, 7}
	return &ssh.Signature{Format: f.public.Type(), Blob: f.sign(slices.Concat(application[:], rest, hash[:])), Rest: rest}, nil
}

func TestSecurityKeysRecordPresence(t *testing.T) {
	edPublic, edPrivate, _ := ed25519.GenerateKey(rand.Reader)
	ec := must.Get(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	for _, token := range []fakeToken{{
		public: must.Get(ssh.ParsePublicKey(ssh.Marshal(struct{ T, K, A string }{ssh.KeyAlgoSKED25519, string(edPublic), "ssh:"}))),
		sign:   func(m []byte) []byte { return ed25519.Sign(edPrivate, m) },
	}, {
		public: must.Get(ssh.ParsePublicKey(ssh.Marshal(struct{ T, C, K, A string }{ssh.KeyAlgoSKECDSA256, "nistp256", string(must.Get(ec.PublicKey.Bytes())), "ssh:"}))),
		sign: func(m []byte) []byte {
			hash := sha256.Sum256(m)
			r, s, _ := ecdsa.Sign(rand.Reader, ec, hash[:])
			return ssh.Marshal(struct{ R, S *big.Int }{r, s})
		},
	}} {
		for _, token.flags = range []byte{0, 1, 4, 5} {
			s := &Signer{Key: KeyRef{Public: FormatSSHKey(token.public)}, AgentSocket: socketPath(t)}
			l, serving := must.Get(net.Listen("unix", s.AgentSocket)), token
			go func() { agent.ServeAgent(&serving, must.Get(l.Accept())) }()
			so := must.Get(s.Sign(statement()))
			l.Close()
			if verifyTwice(t, so, s.Key); so.Presence != (token.flags&1 == 1) {
				t.Errorf("flags %d gave presence %v", token.flags, so.Presence)
			}
			sig := must.Get(parseSSH(so.SSH))
			sig.Signature.Rest[0] ^= 1
			if _, err := verifySSH(so.Statement, sig); err == nil {
				t.Error("the presence flag can be changed")
			}
		}
	}
}

func TestAStatementHasOneEncoding(t *testing.T) {
	good := statement()
	must.Get(Parse[greeting](good))
	for _, change := range [][2]string{
		{`"to":`, `"To":`}, {`"to":`, `"to": `}, {`"to":`, `"to":"x","to":`}, {`"to":`, `"from":"x","to":`}, {"<", `\u003c`},
		{`"behalf":1`, `"behalf":2`}, {`"greeting"`, `"grant"`}, {"}}", "}}\n"}, {"you", strings.Repeat("x", MaxStatement)},
	} {
		if _, err := Parse[greeting](strings.Replace(good, change[0], change[1], 1)); err == nil {
			t.Errorf("%.20s in place of %s was accepted", change[1], change[0])
		}
	}
}

func FuzzSignOff(f *testing.F) {
	s := &Signer{Key: must.Get(GenerateKey(filepath.Join(f.TempDir(), "key")))}
	good := must.Get(s.Sign(statement()))
	people := People{{SSHKeys: []ssh.PublicKey{must.Get(s.PublicKey())}}}
	f.Add(good.Statement, good.SSH)
	f.Add("", string(must.Get(os.ReadFile(s.Key.File))))
	f.Fuzz(func(t *testing.T, statement, armored string) {
		if _, err := (&SignOff{Statement: statement, SSH: armored}).Verify(people); err == nil && statement != good.Statement {
			t.Errorf("%q was never signed", statement)
		}
		if st, err := Parse[greeting](statement); err == nil && string(must.Get(codec.Marshal(st))) != statement {
			t.Errorf("%q has a second encoding", statement)
		}
		publicHalf(armored)
	})
}
