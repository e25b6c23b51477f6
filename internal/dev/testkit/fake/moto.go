package fake

import (
	"bufio"
	"io"
	"os"
	"os/exec"
	"regexp"
	"testing"

	"github.com/behalf-iam/behalf/internal/dev/must"
	"github.com/behalf-iam/behalf/internal/dev/need"
)

// StartProgram starts a server that prints its URL on loopback to standard error, and returns that.
func StartProgram(t testing.TB, program string, args ...string) string {
	cmd := exec.CommandContext(t.Context(), program, args...)
	output := must.Get(cmd.StderrPipe())
	must.Get(cmd.StdinPipe()) // by whose end a program behind a wrapper knows that the test is over
	must.Do(cmd.Start())
	t.Cleanup(func() { cmd.Wait() })
	said := ""
	for lines := bufio.NewScanner(output); lines.Scan(); said += lines.Text() + "\n" {
		if address := regexp.MustCompile(`http://127\.0\.0\.1:\d+`).FindString(lines.Text()); address != "" {
			go io.Copy(io.Discard, output)
			return address
		}
	}
	t.Fatalf("%s did not start:\n%s", program, said)
	return ""
}

// Moto starts that simulator of AWS, which checks no signature, and returns its URL.
func Moto(t testing.TB) string {
	return StartProgram(t, need.Tool(t, "moto_server"), "--host", "127.0.0.1", "--port", "0")
}

// UseMoto is Moto, and points this process's SDK at it and at nothing else.
func UseMoto(t testing.TB) {
	for name, value := range map[string]string{"ENDPOINT_URL": Moto(t), "ACCESS_KEY_ID": "test", "SECRET_ACCESS_KEY": "test", "SESSION_TOKEN": "", "PROFILE": "",
		"EC2_METADATA_DISABLED": "true", "CONFIG_FILE": os.DevNull, "SHARED_CREDENTIALS_FILE": os.DevNull} {
		t.Setenv("AWS_"+name, value)
	}
}
