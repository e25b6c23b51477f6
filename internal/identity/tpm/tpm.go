// Package tpm drives a TPM 2.0.
//
// Each operation has a connection of its own, and releases every handle before it
// closes that. So nothing is left in the TPM between operations, and callers, in
// this process or in others, queue for the device. All keys are made with noDA:
// they have no password to guess, and without it each unclean shutdown would count
// towards a lockout.
package tpm

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"syscall"
	"time"

	"github.com/google/go-tpm/tpm2"
)

// Variable names another TPM than the machine's own: a device, or a simulator's socket.
const Variable = "BEHALF_TPM"

// A Device is the path of a TPM.
type Device string

// Default is the machine's own TPM, behind the kernel's resource manager.
const Default Device = "/dev/tpmrm0"

// Find returns the TPM that the environment names, or else the machine's.
func Find(getenv func(string) string) Device { return cmp.Or(Device(getenv(Variable)), Default) }

// timeout bounds an operation. A slow chip can take half a minute to derive an RSA key.
const timeout = time.Minute

// Usable reports whether this process may open d.
func (d Device) Usable() bool {
	conn, err := d.open()
	return err == nil && conn.Close() == nil
}

// IsSocket reports whether d is a simulator's socket.
func (d Device) IsSocket() bool {
	info, err := os.Stat(string(d))
	return err == nil && info.Mode()&os.ModeSocket != 0
}

func (d Device) open() (io.ReadWriteCloser, error) {
	deadline := time.Now().Add(timeout)
	for ; ; time.Sleep(5 * time.Millisecond) {
		conn, err := d.dial(deadline)
		if busy := errors.Is(err, syscall.EBUSY) || errors.Is(err, syscall.EAGAIN); !busy || time.Now().After(deadline) {
			return conn, err
		}
	}
}

func (d Device) dial(deadline time.Time) (io.ReadWriteCloser, error) {
	info, err := os.Stat(string(d))
	switch {
	case err != nil:
		return nil, err
	case info.Mode()&os.ModeSocket != 0:
		conn, err := net.Dial("unix", string(d))
		if err != nil {
			return nil, err
		}
		return conn, conn.SetDeadline(deadline)
	case info.Mode()&os.ModeCharDevice == 0:
		return nil, errors.New("it is neither a device nor a socket")
	}
	f, err := os.OpenFile(string(d), os.O_RDWR, 0)
	if err == nil {
		f.Fd() // makes it block: a TPM answers a read that does not with nothing
	}
	return f, err
}

// A session is one connection, and the handles that were loaded over it.
type session struct {
	conn    io.ReadWriter
	handles []tpm2.TPMHandle
}

const (
	headerSize  = 10
	maxResponse = 8192
)

// Send implements the library's transport.
func (s *session) Send(command []byte) ([]byte, error) {
	for try := 1; ; try++ {
		if _, err := s.conn.Write(command); err != nil {
			return nil, err
		}
		response := make([]byte, maxResponse)
		n, err := io.ReadAtLeast(s.conn, response, headerSize)
		if err != nil {
			return nil, err
		}
		size := int(binary.BigEndian.Uint32(response[2:]))
		if size < n || size > maxResponse {
			return nil, errors.New("its reply is malformed")
		}
		if _, err := io.ReadFull(s.conn, response[n:size]); err != nil {
			return nil, err
		}
		later := slices.Contains([]tpm2.TPMRC{tpm2.TPMRCRetry, tpm2.TPMRCYielded, tpm2.TPMRCTesting}, tpm2.TPMRC(binary.BigEndian.Uint32(response[6:])))
		if !later || try == 10 {
			return response[:size], nil
		}
		time.Sleep(time.Millisecond << try)
	}
}

func (d Device) do(operation func(*session) error) error {
	conn, err := d.open()
	if err != nil {
		// Not wrapped: a TPM that is gone must not look like a key that was never made.
		return fmt.Errorf("opening the TPM %s: %s (start it, or name the right one in $%s)", d, err.Error(), Variable)
	}
	defer conn.Close()
	s := &session{conn: conn}
	defer func() { s.flush(s.handles...) }()
	// Without a resource manager, a process that was killed leaves its handles behind.
	if err = operation(s); errors.Is(err, tpm2.TPMRCObjectMemory) || errors.Is(err, tpm2.TPMRCSessionMemory) {
		s.flush(slices.Concat(s.loaded(tpm2.TPMHTTransient), s.loaded(tpm2.TPMHTHMACSession))...)
		err = operation(s)
	}
	if err != nil {
		return fmt.Errorf("the TPM %s: %w", d, err)
	}
	return nil
}

func (s *session) loaded(kind tpm2.TPMHT) []tpm2.TPMHandle {
	reply, err := tpm2.GetCapability{Capability: tpm2.TPMCapHandles, Property: uint32(kind) << 24, PropertyCount: 64}.Execute(s)
	if err != nil {
		return nil
	}
	list, err := reply.CapabilityData.Data.Handles()
	if err != nil {
		return nil
	}
	return list.Handle
}

func (s *session) flush(handles ...tpm2.TPMHandle) {
	for _, h := range slices.Clone(handles) {
		_, _ = tpm2.FlushContext{FlushHandle: h}.Execute(s) // if it is left, do clears it when room runs out
		s.handles = slices.DeleteFunc(s.handles, func(other tpm2.TPMHandle) bool { return other == h })
	}
}

// An object is a key that is loaded.
type object struct {
	tpm2.NamedHandle
	public tpm2.TPM2BPublic
}

// primary derives a key from a hierarchy's seed. The same template gives the same key.
func (s *session) primary(hierarchy tpm2.TPMHandle, template tpm2.TPMTPublic) (*object, error) {
	reply, err := tpm2.CreatePrimary{PrimaryHandle: hierarchy, InPublic: tpm2.New2B(template)}.Execute(s)
	if errors.Is(err, tpm2.TPMRCBadAuth) || errors.Is(err, tpm2.TPMRCAuthFail) {
		return nil, errors.New("its owner has set a password on it, which behalf does not take")
	} else if err != nil {
		return nil, err
	}
	s.handles = append(s.handles, reply.ObjectHandle)
	return &object{tpm2.NamedHandle{Handle: reply.ObjectHandle, Name: reply.Name}, reply.OutPublic}, nil
}

func (s *session) persistent(handle tpm2.TPMHandle) (*object, error) {
	reply, err := tpm2.ReadPublic{ObjectHandle: handle}.Execute(s)
	if err != nil {
		return nil, err
	}
	return &object{tpm2.NamedHandle{Handle: handle, Name: reply.Name}, reply.OutPublic}, nil
}

// readIndex returns the content of an index of the TPM's own storage, or nil if it has none.
func (s *session) readIndex(index tpm2.TPMHandle) (content []byte, err error) {
	described, err := tpm2.NVReadPublic{NVIndex: index}.Execute(s)
	if errors.Is(err, tpm2.TPMRCHandle) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	public, err := described.NVPublic.Contents()
	if err != nil {
		return nil, err
	}
	named := tpm2.NamedHandle{Handle: index, Name: described.NVName}
	read := tpm2.NVRead{AuthHandle: named, NVIndex: named}
	if public.Attributes.OwnerRead {
		read.AuthHandle = tpm2.TPMRHOwner
	}
	for ; read.Offset < public.DataSize; read.Offset += read.Size {
		read.Size = min(public.DataSize-read.Offset, 512)
		reply, err := read.Execute(s)
		if err != nil {
			return nil, err
		}
		content = append(content, reply.Data.Buffer...)
	}
	return content, nil
}
