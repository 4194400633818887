//! Links texts that are near copies, in time close to linear.
//!
//! This is MinHash with locality-sensitive hashing. Each byte of two signatures agrees about as often as the texts share
//! their runs of five letters. Only texts that agree in a whole band of bytes are compared.

use super::clusters::Clusters;
use crate::host::interrupt::Interrupt;
use anyhow::{Result, ensure};
use multiversion::multiversion;

const HASHES: usize = 64;
/// A Jaccard similarity of a little over a half. Of the pairs at 0.7, about one in 400 falls short of it.
const LEAST_AGREEING: usize = 34;
const BAND: usize = 3;
const SHINGLE: usize = 5;
/// Shorter texts are alike by chance.
const FEWEST_LETTERS: usize = 16;
/// In a text with more numbers than one to so many letters, the numbers are what it says.
const LETTERS_PER_NUMBER: usize = 8;
/// A text is compared with so many before it in each band, so that a common phrase cannot make the search quadratic.
const NEIGHBOURS: usize = 8;

const fn mix(number: u64) -> u64 {
    let mixed = (number ^ (number >> 32)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (mixed ^ (mixed >> 29)).wrapping_mul(0xbf58_476d_1ce4_e5b9)
}

/// Fixed for good, since other ones would move rows between splits.
const FACTORS: [u32; HASHES] = {
    let (mut factors, mut index) = ([0; HASHES], 0);
    while index < HASHES {
        factors[index] = (mix(index as u64 + 1) >> 32) as u32 | 1;
        index += 1;
    }
    factors
};

pub struct Text {
    member: u32,
    signature: [u8; HASHES],
}

impl Text {
    /// `letters` is a text's letters and digits alone. `None` if they are too few.
    pub fn new(member: u32, letters: &str) -> Option<Self> {
        let mut masked: Vec<char> = letters.chars().map(|next| if next.is_numeric() { '0' } else { next }).collect();
        masked.dedup_by(|next, last| (*next, *last) == ('0', '0'));
        if masked.iter().filter(|next| **next == '0').count() * LETTERS_PER_NUMBER > masked.len() {
            masked = letters.chars().collect();
        }
        (masked.len() >= FEWEST_LETTERS).then(|| Self { member, signature: signature_of(&masked) })
    }

    fn is_like(&self, other: &Self) -> bool {
        self.signature.iter().zip(&other.signature).filter(|(own, theirs)| own == theirs).count() >= LEAST_AGREEING
    }
}

#[multiversion(targets("x86_64+avx2"))]
fn signature_of(letters: &[char]) -> [u8; HASHES] {
    let mut least = [u32::MAX; HASHES];
    for shingle in letters.windows(SHINGLE) {
        let whole = shingle.iter().fold(0u64, |whole, next| whole.wrapping_mul(0x11_0003).wrapping_add(*next as u64));
        let hash = (mix(whole) >> 32) as u32;
        for (least, factor) in least.iter_mut().zip(&FACTORS) {
            *least = hash.wrapping_mul(*factor).min(*least);
        }
    }
    least.map(|least| (mix(least.into()) >> 56) as u8)
}

/// A text looks only at earlier members, so later ones never change what those link among themselves.
pub fn link(mut texts: Vec<Text>, clusters: &mut Clusters) -> Result<()> {
    // No statement runs during the search, so DuckDB cannot end it.
    let interrupt = Interrupt::listen();
    texts.sort_unstable_by_key(|text| (text.member, text.signature));
    for start in (0..=HASHES - BAND).step_by(BAND) {
        ensure!(!interrupt.has_come(), "interrupted");
        let band =
            |text: &Text| text.signature[start..start + BAND].iter().fold(0, |band, byte| band << 8 | u32::from(*byte));
        let mut places: Vec<(u32, u32)> = texts.iter().map(band).zip(0..).collect();
        places.sort_unstable();
        for bucket in places.chunk_by(|left, right| left.0 == right.0) {
            for (index, (_, place)) in bucket.iter().enumerate().skip(1) {
                let text = &texts[*place as usize];
                let earlier =
                    bucket[index.saturating_sub(NEIGHBOURS)..index].iter().map(|(_, place)| &texts[*place as usize]);
                earlier.filter(|other| text.is_like(other)).for_each(|other| clusters.link(text.member, other.member));
            }
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn clusters_of(letters: &[String]) -> Vec<u32> {
        let mut clusters = Clusters::new(letters.len());
        link((0..).zip(letters).filter_map(|(member, text)| Text::new(member, text)).collect(), &mut clusters).unwrap();
        (0..letters.len() as u32).map(|member| clusters.of(member)).collect()
    }

    fn word(chance: &mut fastrand::Rng) -> String {
        (0..chance.usize(3..8)).map(|_| chance.lowercase()).collect()
    }

    #[test]
    fn each_edited_campaign_is_one_cluster_and_no_more() {
        let (mut chance, mut texts) = (fastrand::Rng::with_seed(1), Vec::new());
        for _ in 0..200 {
            let words: Vec<String> = (0..20).map(|_| word(&mut chance)).collect();
            for _ in 0..5 {
                let mut edited = words.clone();
                edited[chance.usize(..20)] = word(&mut chance);
                edited.insert(7, chance.u64(..).to_string());
                texts.push(edited.concat());
            }
        }
        assert_eq!(clusters_of(&texts), Vec::from_iter((0..1000).map(|member| member / 5 * 5)));
    }

    #[test]
    fn short_texts_and_texts_of_numbers_are_not_alike() {
        let texts = ["goodmorning1", "goodmorning2", "a17b42c93d18e55f61g7", "a80b36c24d79e10f48g3"].map(String::from);
        assert_eq!(clusters_of(&texts), [0, 1, 2, 3]);
    }

    #[test]
    fn any_script_counts() {
        let texts = [
            "今すぐ登録して無料のコインを500枚受け取りましょう期間限定です",
            "今すぐ登録して無料のコインを12枚受け取りましょう期間限定だよ",
        ];
        assert_eq!(clusters_of(&texts.map(String::from)), [0, 0]);
    }
}
