//! Checks many k256 signatures of one key, faster than a general library can.
//!
//! A check computes `a·G + b·Q`. In a replay the key `Q` is as fixed as the generator `G`, so with a table
//! of the multiples of each, that takes 48 additions and no doubling. All inputs are public, so the time
//! may depend on them. The arithmetic is that of the `k256` crate.

use super::key::PublicKey;
use k256::elliptic_curve::ff::PrimeField;
use k256::elliptic_curve::point::AffineCoordinates;
use k256::elliptic_curve::scalar::IsHigh;
use k256::elliptic_curve::{BatchNormalize, ops::Reduce};
use k256::{AffinePoint, FieldBytes, ProjectivePoint, Scalar};
use sha2::{Digest, Sha256};
use std::sync::{Arc, LazyLock, Mutex, PoisonError};

const DIGIT_BITS: usize = 11;
/// Digits are signed, so a table needs only the positive half of them.
const LARGEST_DIGIT: usize = 1 << (DIGIT_BITS - 1);
/// Room for 256 bits and the last digit's carry.
const DIGITS: usize = 257_usize.div_ceil(DIGIT_BITS);
/// Each takes 2 MB.
const CACHED_TABLES: usize = 8;

static GENERATOR: LazyLock<FixedKey> = LazyLock::new(|| FixedKey::of(ProjectivePoint::GENERATOR));

/// For each digit's place, the point times that place's worth times 1, 2, … `LARGEST_DIGIT`.
pub struct FixedKey(Vec<AffinePoint>);

impl FixedKey {
    /// `None` for a p256 key, and when so many keys are in use that tables would be built only to be thrown away.
    pub fn cached(key: &PublicKey) -> Option<Arc<Self>> {
        type Entry = (secp256k1::PublicKey, Arc<FixedKey>, std::time::Instant);
        static TABLES: Mutex<Vec<Entry>> = Mutex::new(Vec::new());
        let (PublicKey::K256(key), now) = (key, std::time::Instant::now()) else { return None };
        let mut tables = TABLES.lock().unwrap_or_else(PoisonError::into_inner);
        tables.retain(|(.., used)| now.duration_since(*used).as_secs() < 10);
        if tables.len() < CACHED_TABLES && tables.iter().all(|(known, ..)| known != key) {
            let point = k256::PublicKey::from_sec1_bytes(&key.serialize()).ok()?.to_projective();
            tables.push((*key, Arc::new(Self::of(point)), now));
        }
        let (_, table, used) = tables.iter_mut().find(|(known, ..)| known == key)?;
        *used = now;
        Some(Arc::clone(table))
    }

    fn of(mut place: ProjectivePoint) -> Self {
        let mut multiples = Vec::with_capacity(DIGITS * LARGEST_DIGIT);
        for _ in 0..DIGITS {
            multiples
                .extend(std::iter::successors(Some(place), |multiple| Some(multiple + &place)).take(LARGEST_DIGIT));
            place = multiples[multiples.len() - 1].double();
        }
        Self(ProjectivePoint::batch_normalize(&multiples[..]))
    }

    /// The table's entries whose sum is the point times `factor`.
    fn terms(&self, factor: &Scalar) -> impl Iterator<Item = AffinePoint> {
        let mut bytes = [0; 40];
        bytes.iter_mut().zip(factor.to_bytes().iter().rev()).for_each(|(little, big)| *little = *big);
        let mut carry = 0;
        (0..DIGITS).filter_map(move |place| {
            let (byte, shift) = (place * DIGIT_BITS / 8, place * DIGIT_BITS % 8);
            let bits = u32::from_le_bytes(std::array::from_fn(|index| bytes[byte + index])) as usize >> shift;
            let digit = bits % (2 * LARGEST_DIGIT) + carry;
            carry = usize::from(digit > LARGEST_DIGIT);
            let size = if carry == 1 { 2 * LARGEST_DIGIT - digit } else { digit };
            let term = self.0[place * LARGEST_DIGIT + size.checked_sub(1)?];
            Some(if carry == 1 { -term } else { term })
        })
    }

    /// Whether each signature, of 64 bytes and low-S, is this key's over its message.
    pub fn verify_all(&self, signed: &[(&[u8], &[u8])]) -> Vec<bool> {
        let parsed: Vec<(usize, Scalar, Scalar)> = signed
            .iter()
            .enumerate()
            .filter_map(|(index, (_, signature))| parse(signature).map(|(r, s)| (index, r, s)))
            .collect();
        let mut terms = Vec::with_capacity(2 * DIGITS);
        let sum = |(&(index, r, _), inverse): (&(usize, Scalar, Scalar), Scalar)| {
            let digest = reduced(Sha256::digest(signed[index].0).into());
            // Gathered first, so that the reads from memory overlap.
            terms.extend(GENERATOR.terms(&(digest * inverse)).chain(self.terms(&(r * inverse))));
            terms.drain(..).fold(ProjectivePoint::IDENTITY, |sum, term| sum + term)
        };
        let sums: Vec<ProjectivePoint> =
            parsed.iter().zip(invert_all(parsed.iter().map(|(.., s)| *s).collect())).map(sum).collect();
        let mut verdicts = vec![false; signed.len()];
        if !sums.is_empty() {
            for ((index, r, _), point) in parsed.iter().zip(ProjectivePoint::batch_normalize(&sums[..])) {
                verdicts[*index] = point != AffinePoint::IDENTITY && reduced(point.x().into()) == *r;
            }
        }
        verdicts
    }
}

fn reduced(bytes: [u8; 32]) -> Scalar {
    Scalar::reduce(&FieldBytes::from(bytes))
}

fn parse(signature: &[u8]) -> Option<(Scalar, Scalar)> {
    let ([r, s], []) = signature.as_chunks::<32>() else { return None };
    let in_range =
        |bytes: &[u8; 32]| Scalar::from_repr((*bytes).into()).into_option().filter(|scalar| *scalar != Scalar::ZERO);
    Some((in_range(r)?, in_range(s).filter(|s| !bool::from(s.is_high()))?))
}

/// With one inversion for all. None of them is zero.
fn invert_all(mut scalars: Vec<Scalar>) -> Vec<Scalar> {
    let mut product = Scalar::ONE;
    let before: Vec<Scalar> = scalars
        .iter()
        .map(|scalar| {
            let earlier = product;
            product *= scalar;
            earlier
        })
        .collect();
    let mut inverse = product.invert().unwrap_or(Scalar::ZERO);
    for (scalar, before) in scalars.iter_mut().zip(before).rev() {
        (*scalar, inverse) = (inverse * before, inverse * *scalar);
    }
    scalars
}
