//! Public keys, and the protocol's rule for signatures: 64 bytes over the SHA-256, low-S.

use super::{Invalid, excerpt};
use p256::ecdsa::signature::hazmat::PrehashVerifier;
use sha2::{Digest, Sha256};

const K256_CODEC: [u8; 2] = [0xe7, 0x01];
const P256_CODEC: [u8; 2] = [0x80, 0x24];

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum PublicKey {
    K256(secp256k1::PublicKey),
    P256(p256::ecdsa::VerifyingKey),
}

impl PublicKey {
    /// Reads a `did:key`, or the `publicKeyMultibase` of a `Multikey`.
    pub fn from_multikey(text: &str) -> Result<Self, Invalid> {
        let bytes = decode(text.strip_prefix("did:key:").unwrap_or(text))?;
        match bytes.split_first_chunk() {
            Some((&K256_CODEC, point)) => Self::k256(point),
            Some((&P256_CODEC, point)) => Self::p256(point),
            _ => Err(Invalid::new("the key is neither k256 nor p256")),
        }
    }

    /// Reads a DID document's verification method. In the legacy forms the type names the curve.
    pub fn from_method(method_type: &str, multibase: &str) -> Result<Self, Invalid> {
        match method_type {
            "EcdsaSecp256k1VerificationKey2019" => Self::k256(&decode(multibase)?),
            "EcdsaSecp256r1VerificationKey2019" => Self::p256(&decode(multibase)?),
            _ => Err(Invalid(format!("the key type {} is unknown", excerpt(method_type)))),
        }
        .or_else(|_| Self::from_multikey(multibase))
    }

    fn k256(point: &[u8]) -> Result<Self, Invalid> {
        secp256k1::PublicKey::from_slice(point)
            .map(Self::K256)
            .map_err(|_| Invalid::new("the key is not a point on k256"))
    }

    fn p256(point: &[u8]) -> Result<Self, Invalid> {
        p256::ecdsa::VerifyingKey::from_sec1_bytes(point)
            .map(Self::P256)
            .map_err(|_| Invalid::new("the key is not a point on p256"))
    }

    pub fn to_did_key(&self) -> String {
        let bytes = match self {
            Self::K256(key) => [&K256_CODEC[..], &key.serialize()].concat(),
            Self::P256(key) => [&P256_CODEC[..], key.to_sec1_point(true).as_bytes()].concat(),
        };
        format!("did:key:{}", multibase::encode(multibase::Base::Base58Btc, bytes))
    }

    pub fn verifies(&self, message: &[u8], signature: &[u8]) -> bool {
        let digest: [u8; 32] = Sha256::digest(message).into();
        match self {
            // libsecp256k1 refuses a high S by itself.
            Self::K256(key) => secp256k1::ecdsa::Signature::from_compact(signature)
                .is_ok_and(|signature| signature.verify(secp256k1::Message::from_digest(digest), key).is_ok()),
            Self::P256(key) => p256::ecdsa::Signature::from_slice(signature).is_ok_and(|signature| {
                signature.normalize_s() == signature && key.verify_prehash(&digest, &signature).is_ok()
            }),
        }
    }
}

fn decode(text: &str) -> Result<Vec<u8>, Invalid> {
    // Base 58 takes quadratic time, so the length is checked first.
    let decoded = (text.len() <= 256 && text.starts_with('z')).then(|| multibase::decode(text).ok()).flatten();
    decoded.map(|(_, bytes)| bytes).ok_or_else(|| Invalid::new("the key is not in base 58"))
}
