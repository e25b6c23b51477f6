// Package workload names and hashes the files that make up an agent: those that a grant pins,
// and those that a run measures at each admission.
package workload

import (
	"errors"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/client/run"
	"github.com/behalf-iam/behalf/internal/identity/grant"
	"github.com/behalf-iam/behalf/internal/identity/measure"
)

// ErrNoCommand says that a grant is to pin a command which is on another machine.
var ErrNoCommand = errors.New(
	"the command is not known here: write --pin command=SHA256, with the hash that sha256sum prints for it")

// split reads PATH or PATH=SHA256. The name is the path in its shortest spelling, so
// that the same flag means the same on another machine.
func split(pin string) (name, hash string) {
	path := pin
	if m := regexp.MustCompile(`^(.+)=([0-9a-fA-F]{64})$`).FindStringSubmatch(pin); m != nil {
		path, hash = m[1], strings.ToLower(m[2])
	}
	name = filepath.ToSlash(filepath.Clean(path))
	if name == measure.Command && path != name {
		name = "./" + name // a file that happens to be called so
	}
	return name, hash
}

// Pins returns the hashes that a grant is to pin, for values of --pin. program is empty if the command is not known.
func Pins(flags []string, program string) (pins map[string]string, err error) {
	for _, pin := range flags {
		name, hash := split(pin)
		path := name
		if name == measure.Command {
			path = program
		}
		if hash == "" && path == "" {
			return nil, ErrNoCommand
		}
		if hash == "" {
			if hash, err = measure.Path(path); err != nil {
				return nil, problem.Local("--pin "+pin+": "+err.Error(),
					"name a file or folder that is here, or give its hash as in PATH=SHA256, in 64 digits")
			}
		}
		if pins == nil {
			pins = map[string]string{}
		}
		pins[name] = hash
	}
	return pins, grant.CheckWorkload(pins)
}

// Of returns what a run measures: its program, and the values of --measure and --pin.
func Of(program string, flags []string) measure.Workload {
	w := measure.Workload{}
	for _, flag := range flags {
		name, _ := split(flag)
		w[name] = name
	}
	w[measure.Command] = program
	return w
}

// Configure has a run measure a workload at each admission, and warn once if it cannot.
func Configure(c *run.Config, w measure.Workload) error {
	for name, path := range w {
		if _, err := os.Stat(path); err != nil {
			return problem.Local("cannot measure "+name+": "+err.Error(),
				"give --measure a file or folder that is here")
		}
	}
	var once sync.Once
	c.Workload = func() map[string]string {
		hashes, err := w.Measure()
		if err != nil {
			once.Do(func() { c.Warn(err.Error()) })
		}
		return hashes
	}
	return nil
}
