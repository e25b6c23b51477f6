package measure

import (
	"fmt"

	"github.com/hf/nsm"
	"github.com/hf/nsm/request"
)

func askNSM(nonce, userData, publicKey []byte) ([]byte, error) {
	session, err := nsm.OpenDefaultSession()
	if err != nil {
		return nil, fmt.Errorf("this is no Nitro enclave: %w", err)
	}
	defer session.Close()
	reply, err := session.Send(&request.Attestation{Nonce: nonce, UserData: userData, PublicKey: publicKey})
	if err != nil {
		return nil, err
	}
	if reply.Attestation == nil {
		return nil, fmt.Errorf("the security module refused: %s", reply.Error)
	}
	return reply.Attestation.Document, nil
}
