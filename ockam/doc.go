// Package ockam implements the identities, credentials and secure channel of
// Ockam v0.139.0, in the same bytes.
//
// An [Identity] is a signing key and the [History] of the keys before it. The
// key is any [crypto.Signer] for Ed25519 or P-256, so it can stay in hardware.
// It signs little: rotations, and short-lived purpose keys that do the daily
// work. A [ChannelKey] opens channels, through [Client] and [Server]; an
// [Issuer] signs a [Credential].
//
// The package keeps no state. A caller that remembers peers should compare each
// presented history with the one it knows ([History.Compare]): that is the only
// way to notice a rolled-back or forked identity.
//
// Everything parsed is bounded: a history, an attestation, a credential and a
// handshake message by [MaxObjectSize], a frame by [Config.MaxFrame].
//
// The encodings are tested against the test data that Ockam publishes, and the
// channel against Ockam's Rust crates (ockam_identity 0.134.0). docs/reference/ockam.md
// lists what differs.
package ockam

// MaxObjectSize is the largest history, attestation, credential or handshake
// message, in bytes. It is Noise's limit on the message that carries them.
const MaxObjectSize = 65535
