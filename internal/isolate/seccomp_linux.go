package isolate

import (
	"runtime"
	"unsafe"

	"golang.org/x/sys/unix"
)

// auditArch returns the kernel's name for our system call convention, or 0 if the
// filter has not been written for it.
func auditArch() uint32 {
	return map[string]uint32{"amd64": unix.AUDIT_ARCH_X86_64, "arm64": unix.AUDIT_ARCH_AARCH64}[runtime.GOARCH]
}

// filterSystemCalls closes, for this thread and its children, the ways out that
// namespaces leave open.
func filterSystemCalls() error {
	// Offsets in struct seccomp_data, of the low halves on a little-endian machine.
	const (
		number    = 0
		arch      = 4
		argument0 = 16
		argument1 = 24
	)
	var program []unix.SockFilter
	emit := func(code uint16, k uint32, skipIf, skipUnless uint8) {
		program = append(program, unix.SockFilter{Code: code, K: k, Jt: skipIf, Jf: skipUnless})
	}
	load := func(offset uint32) { emit(unix.BPF_LD|unix.BPF_W|unix.BPF_ABS, offset, 0, 0) }
	fail := func(errno unix.Errno) { emit(unix.BPF_RET, unix.SECCOMP_RET_ERRNO|uint32(errno), 0, 0) }
	const ifEqual = unix.BPF_JMP | unix.BPF_JEQ
	const ifAtLeast = unix.BPF_JMP | unix.BPF_JGE

	// Other conventions (i386, x32) number the same calls differently.
	load(arch)
	emit(ifEqual, auditArch(), 1, 0)
	fail(unix.ENOSYS)
	load(number)
	emit(ifAtLeast, 0x4000_0000, 0, 1)
	fail(unix.ENOSYS)

	// The person's keyring is inherited. io_uring could make the sockets refused below.
	for _, call := range []uint32{unix.SYS_KEYCTL, unix.SYS_ADD_KEY, unix.SYS_REQUEST_KEY, unix.SYS_IO_URING_SETUP} {
		emit(ifEqual, call, 0, 1)
		fail(unix.ENOSYS)
	}
	for _, rule := range []struct{ call, offset, value uint32 }{
		{unix.SYS_SOCKET, argument0, unix.AF_VSOCK}, // it reaches the hypervisor from any namespace
		{unix.SYS_IOCTL, argument1, unix.TIOCSTI},   // these two type into the person's shell
		{unix.SYS_IOCTL, argument1, unix.TIOCLINUX},
	} {
		load(number)
		emit(ifEqual, rule.call, 0, 3)
		load(rule.offset)
		emit(ifEqual, rule.value, 0, 1)
		fail(unix.EPERM)
	}
	emit(unix.BPF_RET, unix.SECCOMP_RET_ALLOW, 0, 0)

	filter := &unix.SockFprog{Len: uint16(len(program)), Filter: &program[0]}
	//nolint:gosec // the kernel takes a pointer
	_, _, errno := unix.Syscall(unix.SYS_SECCOMP, unix.SECCOMP_SET_MODE_FILTER, 0, uintptr(unsafe.Pointer(filter)))
	if errno != 0 {
		return errno
	}
	return nil
}
