package cli

import (
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"

	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/client/run"
	"github.com/behalf-iam/behalf/internal/identity/grant"
	"github.com/behalf-iam/behalf/internal/identity/measure"
	"github.com/behalf-iam/behalf/internal/policy"
)

// splitPin reads PATH or PATH=SHA256. The name is the path in its shortest spelling, so
// that the same flag means the same on another machine.
func splitPin(pin string) (name, hash string) {
	if m := regexp.MustCompile(`^(.+)=([0-9a-fA-F]{64})$`).FindStringSubmatch(pin); m != nil {
		pin, hash = m[1], strings.ToLower(m[2])
	}
	if name = filepath.ToSlash(filepath.Clean(pin)); name == measure.Command && pin != name {
		name = "./" + name // a file that happens to be called so
	}
	return name, hash
}

// pins returns what a grant is to pin. program is empty if the command is not known.
func (o *grantOptions) pins(program string) (pins map[string]string, err error) {
	for _, pin := range o.pin {
		name, hash := splitPin(pin)
		path := name
		if name == measure.Command {
			path = program
		}
		if hash == "" && path == "" {
			return nil, usagef("the command is not known here: write --pin command=SHA256, with the hash that sha256sum prints for it")
		} else if hash == "" {
			if hash, err = measure.Path(path); err != nil {
				return nil, failure("--pin "+pin+": "+err.Error(), "name a file or folder that is here, or give its hash as in PATH=SHA256, in 64 digits")
			}
		}
		if pins == nil {
			pins = map[string]string{}
		}
		pins[name] = hash
	}
	return pins, grant.CheckWorkload(pins)
}

// measureFlags returns those with which a run can satisfy pins.
func measureFlags(pins map[string]string) (flags string) {
	for _, name := range slices.Sorted(maps.Keys(pins)) {
		if name != measure.Command {
			flags += " --measure " + text.Quote(name)
		}
	}
	return flags
}

func (o *runOptions) workload() measure.Workload {
	w := measure.Workload{}
	for _, path := range slices.Concat(o.measure, o.pin) {
		name, _ := splitPin(path)
		w[name] = name
	}
	w[measure.Command] = o.program
	return w
}

// attestation adds to c what the run measures, and what it requires of the server.
func (o *runOptions) attestation(c *run.Config) error {
	w := o.workload()
	for name, path := range w {
		if _, err := os.Stat(path); err != nil {
			return failure("cannot measure "+name+": "+err.Error(), "give --measure a file or folder that is here")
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
	if o.requireServer == "" {
		return nil
	}
	content, err := readInput(o.requireServer, policy.MaxFileSize)
	if err == nil {
		c.RequireServer, err = policy.ReadAttestation(o.requireServer, []byte(content))
	}
	return err
}
