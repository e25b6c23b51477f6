package isolate

import (
	"os"
	"syscall"
)

func caught() []os.Signal { return []os.Signal{os.Interrupt} }

// The console sends Ctrl-C to every process on it, and has no job control.
type terminal struct{}

func openTerminal() *terminal             { return nil }
func (*terminal) alsoSent(os.Signal) bool { return true }
func (*terminal) stopWithCommand()        {}
func (*terminal) close()                  {}

func next(p *os.Process) Event {
	state, err := p.Wait()
	if err != nil {
		return Event{Code: 1}
	}
	return Event{Code: state.ExitCode()}
}

func newSession(bool) *syscall.SysProcAttr { return nil }

func killSession(int) {}
