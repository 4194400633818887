//! The JWT with which a PDS speaks to a service for one of its accounts.

use super::Invalid;
use super::datetime::Time;
use super::key::PublicKey;
use super::syntax::Did;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::Value;

/// Tokens of these types open sessions, and must not pass for a service token.
const OTHER_TYPES: [&str; 3] = ["at+jwt", "refresh+jwt", "dpop+jwt"];

/// A token whose claims hold. Its signature is still to be checked.
pub struct ServiceToken<'a> {
    pub issuer: Did,
    /// Its `jti`, by which a second use is known.
    pub id: Option<String>,
    algorithm: String,
    signed: &'a str,
    signature: Vec<u8>,
}

impl<'a> ServiceToken<'a> {
    /// Checks that the token is for calling `method` on the labeler `audience`, and has not expired.
    pub fn parse(token: &'a str, audience: &Did, method: &str, now: Time) -> Result<Self, Invalid> {
        let malformed = || Invalid::new("the token is not a JWT");
        let decode = |part: &str| URL_SAFE_NO_PAD.decode(part).map_err(|_| malformed());
        let read = |part| serde_json::from_slice::<Value>(&decode(part)?).map_err(|_| malformed());
        let (signed, signature) = token.rsplit_once('.').ok_or_else(malformed)?;
        let (header, claims) = signed.split_once('.').ok_or_else(malformed)?;
        let (header, claims) = (read(header)?, read(claims)?);
        let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
        let faults = [
            (
                OTHER_TYPES.contains(&text(&header["typ"]).to_ascii_lowercase().as_str()),
                "the token is not a service token",
            ),
            (claims["exp"].as_f64().is_none_or(|exp| exp * 1e6 <= now.0 as f64), "the token has expired"),
            (
                text(&claims["aud"]).trim_end_matches("#atproto_labeler") != audience.as_str(),
                "the token is for another service",
            ),
            (claims["lxm"] != method, "the token is for another method"),
        ];
        if let Some((_, why)) = faults.into_iter().find(|(is_so, _)| *is_so) {
            return Err(Invalid::new(why));
        }
        Ok(Self {
            issuer: Did::parse(&text(&claims["iss"])).map_err(|_| Invalid::new("the token's issuer is not a DID"))?,
            id: claims["jti"].as_str().map(str::to_owned),
            algorithm: text(&header["alg"]),
            signed,
            signature: decode(signature)?,
        })
    }

    /// Unlike a label's, a token's signature may have a high S.
    pub fn is_signed_by(&self, key: &PublicKey) -> bool {
        let low_s = match (key, self.algorithm.as_str()) {
            (PublicKey::K256(_), "ES256K") => {
                secp256k1::ecdsa::Signature::from_compact(&self.signature).ok().map(|mut signature| {
                    signature.normalize_s();
                    signature.serialize_compact().to_vec()
                })
            }
            (PublicKey::P256(_), "ES256") => p256::ecdsa::Signature::from_slice(&self.signature)
                .ok()
                .map(|signature| signature.normalize_s().to_vec()),
            _ => None,
        };
        low_s.is_some_and(|signature| key.verifies(self.signed.as_bytes(), &signature))
    }
}
