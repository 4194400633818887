//! Checks many k256 signatures of one key, faster than a general library can.
//!
//! A check computes `a·G + b·Q`. In a replay the key `Q` is as fixed as the generator `G`, so with a table
//! of the multiples of each, that takes 48 additions and no doubling. All inputs are public, so the time
//! may depend on them. The field arithmetic is that of the `k256` crate.

use super::key::PublicKey;
use k256::elliptic_curve::ff::{Field, PrimeField};
use k256::elliptic_curve::hazmat::FieldArithmetic;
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
/// Enough to share the inversions, and few enough for the processor's cache.
const SIGNATURES_AT_A_TIME: usize = 64;
/// Each takes 2 MB.
const CACHED_TABLES: usize = 8;

static GENERATOR: LazyLock<FixedKey> = LazyLock::new(|| FixedKey::of(ProjectivePoint::GENERATOR));

/// For each digit's place, the point times that place's worth times 1, 2, … `LARGEST_DIGIT`.
pub struct FixedKey(Vec<Point>);

type Coordinate = <k256::Secp256k1 as FieldArithmetic>::FieldElement;

/// Both coordinates have magnitude 1, in the crate's terms: the argument of each `negate` relies on it.
#[derive(Clone, Copy)]
struct Point {
    x: Coordinate,
    y: Coordinate,
}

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
        let coordinate = |bytes| Coordinate::from_bytes(&bytes).expect("a point's coordinates are in the field");
        let point = |affine: &AffinePoint| Point { x: coordinate(affine.x()), y: coordinate(affine.y()) };
        Self(ProjectivePoint::batch_normalize(&multiples[..]).iter().map(point).collect())
    }

    /// The table's entries whose sum is the point times `factor`.
    fn terms(&self, factor: &Scalar) -> impl Iterator<Item = Point> {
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
            Some(if carry == 1 { Point { y: term.y.negate(1).normalize_weak(), ..term } } else { term })
        })
    }

    /// True for each signature that is 64 bytes, low-S and this key's over its message. A contrived one can
    /// make its neighbours come out false, so a false calls for the usual check.
    pub fn verify_all(&self, signed: &[(&[u8], &[u8])]) -> Vec<bool> {
        let parse = |(index, (_, signature)): (usize, &(_, &[u8]))| parse(signature).map(|(r, s)| (index, r, s));
        let parsed: Vec<(usize, Scalar, Scalar)> = signed.iter().enumerate().filter_map(parse).collect();
        let mut verdicts = vec![false; signed.len()];
        let Some(inverses) = invert_all(parsed.iter().map(|(.., s)| *s).collect()) else { return verdicts };
        for (parsed, inverses) in parsed.chunks(SIGNATURES_AT_A_TIME).zip(inverses.chunks(SIGNATURES_AT_A_TIME)) {
            let terms = |(&(index, r, _), inverse): (&(usize, Scalar, Scalar), &Scalar)| {
                let (digest, mut terms) =
                    (reduced(Sha256::digest(signed[index].0).into()), Vec::with_capacity(2 * DIGITS));
                terms.extend(GENERATOR.terms(&(digest * inverse)).chain(self.terms(&(r * inverse))));
                terms
            };
            let sums = add_up(parsed.iter().zip(inverses).map(terms).collect()).unwrap_or_default();
            for ((index, r, _), sum) in parsed.iter().zip(sums) {
                verdicts[*index] = matches!(sum[..], [point] if reduced(point.x.to_bytes().into()) == *r);
            }
        }
        verdicts
    }
}

/// Reduces each list to its sum, adding pairs in rounds that share one inversion. `None` if some pair has
/// the same `x`, where the chord rule does not apply; honest signatures never get there.
fn add_up(mut lists: Vec<Vec<Point>>) -> Option<Vec<Vec<Point>>> {
    while lists.iter().any(|list| list.len() > 1) {
        let runs = lists.iter().flat_map(|list| list.as_chunks().0).map(|[p, q]| q.x + p.x.negate(1));
        let mut inverses = invert_all(runs.collect())?.into_iter();
        for list in &mut lists {
            let (pairs, odd) = (list.len() / 2, list.last().copied().filter(|_| list.len() % 2 == 1));
            for pair in 0..pairs {
                let (p, q) = (list[2 * pair], list[2 * pair + 1]);
                let slope = (q.y + p.y.negate(1)) * inverses.next()?;
                let x = (slope * slope + (p.x + q.x).negate(2)).normalize_weak();
                list[pair] = Point { x, y: (slope * (p.x + x.negate(1)) + p.y.negate(1)).normalize_weak() };
            }
            list.truncate(pairs);
            list.extend(odd);
        }
    }
    Some(lists)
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

/// With one inversion for all. `None` if any is zero.
fn invert_all<F: Field>(mut values: Vec<F>) -> Option<Vec<F>> {
    let mut product = F::ONE;
    let times_earlier = |value: &F| {
        let earlier = product;
        product = earlier * value;
        earlier
    };
    let before: Vec<F> = values.iter().map(times_earlier).collect();
    let mut inverse = product.invert().into_option()?;
    for (value, before) in values.iter_mut().zip(before).rev() {
        (*value, inverse) = (inverse * before, inverse * *value);
    }
    Some(values)
}
