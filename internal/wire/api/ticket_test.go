package api

import "testing"

func FuzzParseTicket(f *testing.F) {
	ticket := Ticket{Channel: "behalf.example:7471", Join: Join{Agent: "worker", Secret: "SECRET"}}
	encoded, _ := ticket.Encode()
	if wrapped, err := ParseTicket(encoded[:40] + "\r\n  " + encoded[40:] + "\n"); err != nil || *wrapped != ticket {
		f.Fatalf("got %v, %v", wrapped, err)
	}
	f.Add(encoded)
	f.Fuzz(func(t *testing.T, s string) {
		first, err := ParseTicket(s)
		if err != nil {
			return
		}
		encoded, _ := first.Encode()
		if second, err := ParseTicket(encoded); err != nil || *second != *first {
			t.Errorf("%q is read as %v, and then as %v", s, first, second)
		}
	})
}
