//! Holds the check of signatures in bulk to the verdicts of libsecp256k1.
//!
//! Random bytes are never a signature, so the input is a recipe: a byte that picks the key and a number of valid
//! signatures to start with, then `STEP` bytes for each other one, which is made properly and spoiled in some way.

use crate::atproto::fixed_key::FixedKey;
use crate::atproto::key::PublicKey;
use k256::elliptic_curve::ops::Reduce;
use k256::elliptic_curve::point::AffineCoordinates;
use k256::elliptic_curve::scalar::IsHigh;
use k256::{FieldBytes, ProjectivePoint, Scalar};
use secp256k1::SecretKey;
use secp256k1::constants::CURVE_ORDER;
use sha2::{Digest, Sha256};

/// The way to spoil it, a place, a value, and the message.
const STEP: usize = 6;
/// More than two of the groups that share their inversions.
const MOST_SIGNATURES: usize = 140;

struct Case {
    message: Vec<u8>,
    signature: Vec<u8>,
    /// Made to reach an addition that the tables cannot do, after which a whole group may be refused.
    is_contrived: bool,
}

/// The tables never accept what libsecp256k1 refuses, and accept all the rest unless the input is contrived.
pub fn agree(bytes: &[u8]) {
    let Some((first, steps)) = bytes.split_first() else { return };
    // With 1 or -1 the key's table holds the generator's points, so that sums can double or cancel.
    let secrets = [scalar(&[7; 32]), scalar(&[0xa5; 32]), Scalar::ONE, -Scalar::ONE];
    let choice = usize::from(*first) % secrets.len();
    let secret = secrets[choice];
    let key = PublicKey::K256(secp256k1::PublicKey::from_secret_key(&secret_key(secret)));

    let valid = (0..first / 4).map(|number| [0, 0, 0, number, 0, 0]);
    let steps = valid.chain(steps.as_chunks::<STEP>().0.iter().copied());
    let cases: Vec<Case> = steps.take(MOST_SIGNATURES).map(|step| case(secret, &step)).collect();
    let signed: Vec<(&[u8], &[u8])> = cases.iter().map(|case| (&case.message[..], &case.signature[..])).collect();
    let verdicts = FixedKey::cached(&key).expect("there is room for these keys").verify_all(&signed);

    // A sum can also double or cancel by chance when both tables hold the same points.
    let may_refuse = choice >= 2 || cases.iter().any(|case| case.is_contrived);
    assert_eq!(verdicts.len(), signed.len());
    for ((message, signature), verdict) in signed.into_iter().zip(verdicts) {
        let is_valid = key.verifies(message, signature);
        assert!(verdict == is_valid || (is_valid && may_refuse), "{verdict} for {signature:02x?} on {message:02x?}");
    }
}

fn case(secret: Scalar, [way, place, value, message @ ..]: &[u8; STEP]) -> Case {
    let (mut message, place) = (message.to_vec(), usize::from(*place));
    let digest: [u8; 32] = Sha256::digest(&message).into();
    let sign = |secret| {
        secp256k1::ecdsa::sign(secp256k1::Message::from_digest(digest), &secret_key(secret)).serialize_compact()
    };
    let mut signature = sign(secret).to_vec();
    let (z, r, s) = (scalar(&digest), scalar(&signature[..32]), scalar(&signature[32..]));
    let half = 32 * (place % 2)..32 * (place % 2 + 1);
    let small = Scalar::from(u64::from(*value) + 1);
    let sparse = (0..place).fold(small, |number, _| number + number);
    let way = way % 16;
    match way {
        0..=3 => {}
        4 => signature = pair(r, -s),
        5 => signature[place % 64] ^= value,
        6 => message[place % 3] ^= value,
        7 => signature.resize(place % 130, *value),
        8 => signature = sign(small + Scalar::ONE).to_vec(),
        9 => signature = pair(s, r),
        10 => signature[half].fill(*value),
        // n and its neighbours.
        11 => signature[half].copy_from_slice(&[&CURVE_ORDER[..31], &[*value]].concat()),
        // A valid signature whose nonce is small, or has few bits set.
        12 => {
            let r = scalar(&(ProjectivePoint::GENERATOR * sparse).to_affine().x());
            signature = pair(r, low((z + r * secret) * inverse(sparse)));
        }
        // The generator's factor, z/s, has few digits that are not zero.
        13 => signature = pair(r, low(z * inverse(sparse))),
        // The key's factor is the same as the generator's.
        14 => signature = pair(z, low(z * inverse(sparse))),
        // The sum is the point at infinity.
        _ => signature = pair(-z * inverse(secret), s),
    }
    Case { message, signature, is_contrived: way == 15 }
}

fn scalar(bytes: &[u8]) -> Scalar {
    Scalar::reduce(&FieldBytes::try_from(bytes).expect("32 bytes"))
}

fn secret_key(secret: Scalar) -> SecretKey {
    SecretKey::from_secret_bytes(secret.to_bytes().into()).expect("it is not zero")
}

fn inverse(scalar: Scalar) -> Scalar {
    scalar.invert().expect("it is not zero")
}

fn low(s: Scalar) -> Scalar {
    if s.is_high().into() { -s } else { s }
}

fn pair(r: Scalar, s: Scalar) -> Vec<u8> {
    [&r.to_bytes()[..], &s.to_bytes()[..]].concat()
}
