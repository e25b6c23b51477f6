package launch

import "golang.org/x/sys/unix"

const getMode = unix.TIOCGETA
