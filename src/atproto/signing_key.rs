//! The private key with which our labeler signs.

use super::Invalid;
use super::key::PublicKey;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use secp256k1::{Message, SecretKey};
use sha2::{Digest, Sha256};

const PRIVATE_K256_CODEC: [u8; 2] = [0x81, 0x26];

/// A k256 key. Its `Debug` form shows only the public half.
#[derive(Clone)]
pub struct SigningKey {
    secret: SecretKey,
    pub public: PublicKey,
}

impl SigningKey {
    /// Fails for the few numbers that are no key.
    pub fn from_bytes(bytes: [u8; 32]) -> Result<Self, Invalid> {
        let secret = SecretKey::from_secret_bytes(bytes).map_err(|_| Invalid::new("the number is no k256 key"))?;
        Ok(Self { public: PublicKey::K256(secp256k1::PublicKey::from_secret_key(&secret)), secret })
    }

    /// Reads hex, as Ozone does; base 64, as `@skyware/labeler` does too; or a private multikey.
    pub fn parse(text: &str) -> Result<Self, Invalid> {
        let text = text.trim();
        let hex = || hex::decode(text.trim_start_matches("0x")).ok();
        let base64 = || URL_SAFE_NO_PAD.decode(text.trim_end_matches('=').replace('+', "-").replace('/', "_")).ok();
        let multikey = || Some(multibase::decode(text).ok()?.1.strip_prefix(&PRIVATE_K256_CODEC)?.to_vec());
        let bytes = [hex(), base64(), multikey()].into_iter().flatten().find_map(|bytes| bytes.try_into().ok());
        Self::from_bytes(bytes.ok_or_else(|| Invalid::new("the key is not 32 bytes in hex or base 64"))?)
    }

    /// The same message always gets the same signature, which has a low S.
    pub fn sign(&self, message: &[u8]) -> Vec<u8> {
        let digest = Message::from_digest(Sha256::digest(message).into());
        secp256k1::ecdsa::sign(digest, &self.secret).serialize_compact().to_vec()
    }
}

impl std::fmt::Debug for SigningKey {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "the private key of {}", self.public.to_did_key())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use base64::engine::general_purpose::STANDARD;

    #[test]
    fn every_spelling_gives_the_same_key_and_a_public_key_gives_none() {
        let bytes = [0xfb; 32];
        let key = SigningKey::from_bytes(bytes).unwrap();
        let multikey = multibase::encode(multibase::Base::Base58Btc, [&PRIVATE_K256_CODEC[..], &bytes].concat());
        let hex = hex::encode(bytes);
        for text in
            [format!("0x{hex}"), hex.to_uppercase(), URL_SAFE_NO_PAD.encode(bytes), STANDARD.encode(bytes), multikey]
        {
            assert_eq!(SigningKey::parse(&text).unwrap().public, key.public, "{text}");
        }
        for text in [key.public.to_did_key(), hex[2..].into(), "0".repeat(64)] {
            assert!(SigningKey::parse(&text).is_err(), "{text}");
        }
        assert!(key.public.verifies(b"label", &key.sign(b"label")) && !format!("{key:?}").contains("fbfb"));
    }
}
