package signoff

import (
	"bytes"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"strings"
	"time"

	"github.com/hiddeco/sshsig"
	"golang.org/x/crypto/ssh"
	"golang.org/x/crypto/ssh/agent"

	"github.com/behalf-iam/behalf/internal/base/durable"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/ockam"
)

// A KeyRef says where a person's SSH key is. It holds nothing secret.
type KeyRef struct {
	Public string `json:"public"`
	File   string `json:"file,omitempty"` // the private key; empty if only ssh-agent has it
}

// FindKey describes the key in a private or public key file, without unlocking it.
func FindKey(path string) (KeyRef, error) {
	content, err := readKeyFile(path)
	if err != nil {
		return KeyRef{}, err
	}
	if !strings.Contains(content, "PRIVATE KEY") {
		key, err := ParseSSHKey(content)
		if err != nil {
			return KeyRef{}, fmt.Errorf("%s: %w", path, err)
		}
		ref := KeyRef{Public: FormatSSHKey(key)}
		if private, ok := strings.CutSuffix(path, ".pub"); ok {
			if _, err := os.Stat(private); err == nil {
				ref.File = private
			}
		}
		return ref, nil
	}

	key, err := publicHalf(content)
	if err != nil {
		// The older formats encrypt the public key too.
		content, err = readKeyFile(path + ".pub")
		if err == nil {
			key, err = ParseSSHKey(content)
		}
	}
	if err != nil {
		return KeyRef{}, fmt.Errorf(
			"%s: cannot tell its public key: put it beside the file, with ssh-keygen -y -f KEY > KEY.pub", path)
	}
	return KeyRef{FormatSSHKey(key), path}, checkSSHKey(key)
}

func readKeyFile(path string) (string, error) {
	f, err := os.Open(path)
	if err != nil {
		return "", fmt.Errorf("reading the SSH key: %w", err)
	}
	defer f.Close()
	b, err := io.ReadAll(io.LimitReader(f, 64<<10))
	if err != nil {
		return "", fmt.Errorf("reading the SSH key: %w", err)
	}
	content, fault := text.Decode(b)
	if fault != nil {
		return "", fmt.Errorf("%s is not an SSH key", path)
	}
	return content, nil
}

// publicHalf reads the public key out of a private key file. OpenSSH's format
// has it in the clear, also for encrypted keys and security keys.
func publicHalf(private string) (ssh.PublicKey, error) {
	if block, _ := pem.Decode([]byte(private)); block != nil {
		var header struct {
			Cipher, KDF, Options string
			Keys                 uint32
			Public               []byte
			Rest                 []byte `ssh:"rest"`
		}
		body, isOpenSSH := bytes.CutPrefix(block.Bytes, []byte("openssh-key-v1\x00"))
		if isOpenSSH && ssh.Unmarshal(body, &header) == nil {
			return ssh.ParsePublicKey(header.Public)
		}
	}
	signer, err := ssh.ParsePrivateKey([]byte(private))
	if err != nil {
		return nil, err
	}
	return signer.PublicKey(), nil
}

// AgentKeys lists the usable keys of the ssh-agent at socket, if there is one.
func AgentKeys(socket string) (refs []KeyRef) {
	conn, err := net.Dial("unix", socket)
	if err != nil {
		return nil
	}
	defer conn.Close()
	keys, _ := agent.NewClient(conn).List() // an agent that fails has no keys for us
	for _, k := range keys {
		if key, err := ParseSSHKey(k.String()); err == nil {
			refs = append(refs, KeyRef{Public: FormatSSHKey(key)})
		}
	}
	return refs
}

// GenerateKey makes an Ed25519 key without a passphrase, as ssh-keygen would.
func GenerateKey(path string) (KeyRef, error) {
	_, private, err := ed25519.GenerateKey(rand.Reader)
	if err != nil {
		return KeyRef{}, err
	}
	block, err := ssh.MarshalPrivateKey(private, "behalf")
	if err != nil {
		return KeyRef{}, err
	}
	if err := durable.Create(path, pem.EncodeToMemory(block)); err != nil {
		return KeyRef{}, err
	}
	ref, err := FindKey(path)
	if err != nil {
		return KeyRef{}, err
	}
	return ref, durable.Write(path+".pub", []byte(ref.Public+" behalf\n"))
}

// A Signer gives sign-offs with one key. It prefers ssh-agent to the key's file,
// and asks for a passphrase at most once.
type Signer struct {
	Key         KeyRef
	AgentSocket string
	Passphrase  func(file string) ([]byte, error)
	Notice      func(string) // tells the person something, such as to touch their key

	unlocked ssh.Signer
}

// PublicKey returns the key that s signs with.
func (s *Signer) PublicKey() (ssh.PublicKey, error) { return ParseSSHKey(s.Key.Public) }

// SignBody makes a statement of body, and signs it.
func (s *Signer) SignBody(server ockam.Identifier, now time.Time, body Body) (*SignOff, error) {
	statement, err := NewStatement(server, now, body)
	if err != nil {
		return nil, err
	}
	return s.Sign(statement)
}

// Sign signs a statement.
func (s *Signer) Sign(statement string) (*SignOff, error) {
	key, err := s.PublicKey()
	if err != nil {
		return nil, err
	}
	armored, err := s.sign(key, statement)
	if err != nil {
		return nil, err
	}
	so := &SignOff{Statement: statement, SSH: string(armored)}
	if _, err := so.Verify(People{{SSHKeys: []ssh.PublicKey{key}}}); err != nil {
		return nil, fmt.Errorf("the key in %s is not the remembered %s: name it with --ssh-key",
			s.Key.File, ssh.FingerprintSHA256(key))
	}
	return so, nil
}

func (s *Signer) sign(key ssh.PublicKey, statement string) ([]byte, error) {
	if conn, err := net.Dial("unix", s.AgentSocket); err == nil {
		defer conn.Close()
		signers, _ := agent.NewClient(conn).Signers() // if the agent fails, the file may still do
		for _, signer := range signers {
			if !sameKey(signer.PublicKey(), key) {
				continue
			}
			if isSecurityKey(key) && s.Notice != nil {
				s.Notice("touch your security key")
			}
			return signWith(signer, statement)
		}
	}

	switch {
	case s.Key.File == "":
		return nil, fmt.Errorf(
			"ssh-agent does not have the key %s: add it with ssh-add, or name its file with --ssh-key",
			ssh.FingerprintSHA256(key))
	case isSecurityKey(key):
		return signWithKeygen(s.Key.File, statement)
	}
	if err := s.unlock(); err != nil {
		return nil, err
	}
	return signWith(s.unlocked, statement)
}

func (s *Signer) unlock() error {
	if s.unlocked != nil {
		return nil
	}
	content, err := readKeyFile(s.Key.File)
	if err != nil {
		return err
	}
	s.unlocked, err = ssh.ParsePrivateKey([]byte(content))
	if _, locked := errors.AsType[*ssh.PassphraseMissingError](err); locked && s.Passphrase != nil {
		for range 3 {
			var passphrase []byte
			passphrase, err = s.Passphrase(s.Key.File)
			if err != nil {
				return err
			}
			s.unlocked, err = ssh.ParsePrivateKeyWithPassphrase([]byte(content), passphrase)
			if !errors.Is(err, x509.IncorrectPasswordError) {
				break
			}
			if s.Notice != nil {
				s.Notice("that is not the passphrase")
			}
		}
	}
	if errors.Is(err, x509.IncorrectPasswordError) {
		return fmt.Errorf("%s stays locked: try again, or sign with another key (--ssh-key)", s.Key.File)
	}
	if err != nil {
		return fmt.Errorf("unlocking %s: %w", s.Key.File, err)
	}
	return nil
}

func signWith(signer ssh.Signer, statement string) ([]byte, error) {
	sig, err := sshsig.Sign(strings.NewReader(statement), signer, sshsig.HashSHA256, Namespace)
	if err != nil {
		return nil, fmt.Errorf("signing with the SSH key: %w", err)
	}
	return sshsig.Armor(sig), nil
}

// signWithKeygen leaves the USB, the PIN and the touch to OpenSSH.
func signWithKeygen(file, statement string) ([]byte, error) {
	cmd := exec.Command("ssh-keygen", "-q", "-Y", "sign", "-n", Namespace, "-f", file)
	cmd.Stdin = strings.NewReader(statement)
	cmd.Stderr = os.Stderr
	out, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("signing with a security key needs the key plugged in and OpenSSH's ssh-keygen: %w", err)
	}
	return out, nil
}
