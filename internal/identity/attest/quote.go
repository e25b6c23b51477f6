package attest

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/rsa"
	"encoding/hex"
	"fmt"
	"math/big"
	"slices"

	eventlog "github.com/google/go-attestation/attest"
	"github.com/google/go-tpm/tpm2"

	"github.com/behalf-iam/behalf/internal/base/codec"
)

// This file reads what a TPM's attestation key signs, and the log of the boot.

// QuoteFiles names the quote of a bank such as "sha256", its signature and its PCRs.
func QuoteFiles(bank string) (quote, signature, pcrs string) {
	return "quote_" + bank + ".bin", "quote_" + bank + ".sig", "pcrs_" + bank + ".json"
}

// lastLoggedPCR is the last PCR that only firmware and the boot loader extend. A running
// system extends later PCRs without adding to the boot's log.
const lastLoggedPCR = 8

// A statement is something that a TPM has said.
type statement struct {
	*tpm2.TPMSAttest
	hash crypto.Hash // the hash that the statement's signature uses
}

func (c *check) statement(file string, signature []byte, ak crypto.PublicKey) (*statement, *Objection) {
	said, err := tpm2.Unmarshal[tpm2.TPMSAttest](c.files[file])
	if err != nil || said.Magic != tpm2.TPMGeneratedValue {
		return nil, object(Malformed, "%s is not something that a TPM said", file)
	}
	hash, ok := verifyTPM(ak, c.files[file], signature)
	if !ok {
		return nil, object(Signature, "%s was not signed by the attestation key", file)
	}
	return &statement{said, hash}, nil
}

func sum(hash crypto.Hash, message []byte) []byte {
	h := hash.New()
	h.Write(message)
	return h.Sum(nil)
}

func verifyTPM(key crypto.PublicKey, message, encoded []byte) (crypto.Hash, bool) {
	signature, err := tpm2.Unmarshal[tpm2.TPMTSignature](encoded)
	if err != nil {
		return 0, false
	}
	switch key := key.(type) {
	case *rsa.PublicKey:
		if s, err := signature.Signature.RSASSA(); err == nil {
			hash, err := s.Hash.Hash()
			return hash, err == nil && rsa.VerifyPKCS1v15(key, hash, sum(hash, message), s.Sig.Buffer) == nil
		}
	case *ecdsa.PublicKey:
		if sig, err := signature.Signature.ECDSA(); err == nil {
			hash, err := sig.Hash.Hash()
			r := new(big.Int).SetBytes(sig.SignatureR.Buffer)
			s := new(big.Int).SetBytes(sig.SignatureS.Buffer)
			return hash, err == nil && ecdsa.Verify(key, sum(hash, message), r, s)
		}
	}
	return 0, false
}

// A quote is the PCRs of one bank, as the TPM signed them.
type quote struct {
	*statement
	pcrs   []eventlog.PCR
	digest []byte
}

func (c *check) quote(bank string, algorithm tpm2.TPMAlgID, ak crypto.PublicKey) (*quote, *Objection) {
	file, signatureFile, pcrsFile := QuoteFiles(bank)
	signature := c.files[signatureFile]
	if bare := c.files["quote_"+bank+".rawsig"]; bare != nil && len(bare) <= 512 { // as Azure's tools save it
		rsaSignature := &tpm2.TPMSSignatureRSA{Hash: tpm2.TPMAlgSHA256, Sig: tpm2.TPM2BPublicKeyRSA{Buffer: bare}}
		signature = tpm2.Marshal(tpm2.TPMTSignature{
			SigAlg:    tpm2.TPMAlgRSASSA,
			Signature: tpm2.NewTPMUSignature(tpm2.TPMAlgRSASSA, rsaSignature),
		})
	}
	s, o := c.statement(file, signature, ak)
	if o != nil {
		return nil, o
	}
	info, err := s.Attested.Quote()
	if err != nil || len(info.PCRSelect.PCRSelections) != 1 || info.PCRSelect.PCRSelections[0].Hash != algorithm {
		return nil, object(Malformed, "%s is not a quote of the bank %s", file, bank)
	}

	var values map[int]hexBytes
	if codec.Unmarshal(c.files[pcrsFile], &values) != nil {
		return nil, object(Malformed, "%s does not map numbers to hexadecimal values", pcrsFile)
	}

	hash, _ := algorithm.Hash() // the caller names a hash
	q := &quote{statement: s, digest: info.PCRDigest.Buffer}
	selected := info.PCRSelect.PCRSelections[0].PCRSelect
	var all []byte
	for i := range 8 * len(selected) {
		if selected[i/8]>>(i%8)&1 == 1 {
			// Otherwise bytes could be moved from one PCR to the next.
			if len(values[i]) != hash.Size() {
				return nil, object(Malformed, "%s lacks PCR %d", pcrsFile, i)
			}
			q.pcrs = append(q.pcrs, eventlog.PCR{Index: i, Digest: values[i], DigestAlg: hash})
			all = append(all, values[i]...)
		}
	}
	if len(values) != len(q.pcrs) || !bytes.Equal(sum(s.hash, all), q.digest) {
		return nil, object(Signature, "the values in %s are not those that were quoted", pcrsFile)
	}
	return q, nil
}

// replay returns the events that the quoted PCRs bear out, and the PCRs that the log does not explain.
func (q *quote) replay(log *eventlog.EventLog) (events []eventlog.Event, wrong []int) {
	pcrs := q.pcrs
	events, err := log.Verify(pcrs)
	if err == nil {
		return events, nil
	}
	pcrs = slices.DeleteFunc(slices.Clone(pcrs), func(p eventlog.PCR) bool {
		_, err := log.Verify([]eventlog.PCR{p})
		if err != nil && p.Index <= lastLoggedPCR {
			wrong = append(wrong, p.Index)
		}
		return err != nil
	})
	events, _ = log.Verify(pcrs) // if even these fail together, there are no events to believe
	return events, wrong
}

// readQuotes reads the quote of each bank that is there, and returns the quote that counts.
func (c *check) readQuotes(ak crypto.PublicKey) (best *quote, o *Objection) {
	var log *eventlog.EventLog
	if raw := c.files[EventLog]; raw != nil {
		var err error
		if log, err = eventlog.ParseEventLog(raw); err != nil {
			return nil, object(Malformed, "%s: %v", EventLog, err)
		}
	}

	banks := map[string]any{}
	var believed []eventlog.Event
	var unexplained []int
	for _, bank := range []struct {
		name      string
		algorithm tpm2.TPMAlgID
	}{{"sha256", tpm2.TPMAlgSHA256}, {"sha1", tpm2.TPMAlgSHA1}, {"sha384", tpm2.TPMAlgSHA384}} {
		if file, _, _ := QuoteFiles(bank.name); c.files[file] == nil {
			continue
		}
		q, o := c.quote(bank.name, bank.algorithm, ak)
		if o != nil {
			return nil, o
		}
		if best == nil {
			best = q
		} else if !bytes.Equal(q.ExtraData.Buffer, best.ExtraData.Buffer) {
			return nil, object(Malformed, "the quotes have different nonces")
		}

		details := map[string]any{"pcr_digest": hex.EncodeToString(q.digest)}
		for _, p := range q.pcrs {
			name := fmt.Sprint("pcr", p.Index)
			value := hex.EncodeToString(p.Digest)
			if slices.Contains([]int{0, 4, 7, 8, 9}, p.Index) {
				details[name] = value
			}
			if bank.name == "sha256" {
				c.Measurements[name] = value
			}
		}
		if log != nil {
			events, wrong := q.replay(log)
			details["events_replayed"] = len(events)
			unexplained = append(unexplained, wrong...)
			if q == best {
				believed = events
			}
		}
		banks[bank.name] = details
	}
	if best == nil {
		return nil, object(Missing, "the evidence has no quote")
	}

	// An unexplained PCR is no fault of authenticity: a PCR that was extended after the boot must count as drift.
	slices.Sort(unexplained)
	c.refuse(unexplained != nil, "event_log", "the event log does not explain PCRs %v", slices.Compact(unexplained))
	if state, err := eventlog.ParseSecurebootState(believed); believed != nil && err == nil {
		c.tpm.secureBoot = state.Enabled
		c.Details["secure_boot"] = state.Enabled
	}
	c.Details["measurements"] = banks
	c.tpm.weak = banks["sha256"] == nil || best.hash == crypto.SHA1
	return best, nil
}
