//! Finds the members of a list of PDQ hashes that are close to a hash, at a cost that hardly grows with the list.
//!
//! Two hashes that differ in at most 31 bits differ in at most one bit of one of their sixteen 16-bit words.

/// The distance up to which two hashes are of the same picture.
pub const MAX_PDQ_DISTANCE: u32 = 31;
const WORDS: usize = 16;

type Hash = [u16; WORDS];

/// Hashes, ready to be searched.
pub struct PdqList {
    /// With its position in the list.
    hashes: Vec<(Hash, usize)>,
    /// For each word: its value in each hash, with the index of that hash, in order.
    words: [Vec<(u16, u32)>; WORDS],
}

/// A picture's hash has half of its bits set. That of a blank one may have hardly any, and means nothing.
fn read(text: &str) -> Option<Hash> {
    let mut bytes = [0; 2 * WORDS];
    hex::decode_to_slice(text.trim(), &mut bytes).ok()?;
    let hash: Hash = std::array::from_fn(|index| u16::from_be_bytes([bytes[2 * index], bytes[2 * index + 1]]));
    (distance(&hash, &[0; WORDS]) > MAX_PDQ_DISTANCE).then_some(hash)
}

fn distance(left: &Hash, right: &Hash) -> u32 {
    left.iter().zip(right).map(|(left, right)| (left ^ right).count_ones()).sum()
}

impl PdqList {
    /// Passes over what is no PDQ hash.
    pub fn new(list: &[&str]) -> Self {
        let hashes =
            Vec::from_iter(list.iter().enumerate().filter_map(|(position, text)| Some((read(text)?, position))));
        let words = std::array::from_fn(|word| {
            let mut values = Vec::from_iter(hashes.iter().zip(0..).map(|((hash, _), index)| (hash[word], index)));
            values.sort_unstable();
            values
        });
        Self { hashes, words }
    }

    /// The positions in the list of the members that are close to any of `texts`, in order.
    pub fn find<'a>(&self, texts: impl Iterator<Item = &'a str>) -> Vec<usize> {
        let mut positions = Vec::new();
        for hash in texts.filter_map(read) {
            for (values, own) in self.words.iter().zip(hash) {
                for wanted in (0..u16::BITS).map(|bit| own ^ (1 << bit)).chain([own]) {
                    let from = &values[values.partition_point(|(value, _)| *value < wanted)..];
                    let bucket = from.iter().take_while(|(value, _)| *value == wanted);
                    let close = bucket
                        .map(|(_, index)| &self.hashes[*index as usize])
                        .filter(|(member, _)| distance(member, &hash) <= MAX_PDQ_DISTANCE);
                    positions.extend(close.map(|(_, position)| position));
                }
            }
        }
        positions.sort_unstable();
        positions.dedup();
        positions
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_finds_what_is_within_31_bits_wherever_they_are() {
        let mut random = fastrand::Rng::with_seed(1);
        let hashes: Vec<[u8; 32]> = (0..200).map(|_| std::array::from_fn(|_| random.u8(..))).collect();
        let texts: Vec<String> = hashes.iter().map(hex::encode).collect();
        let list = PdqList::new(&Vec::from_iter(texts.iter().map(String::as_str)));
        for (position, mut hash) in hashes.into_iter().enumerate() {
            let flipped = 31 + position % 2;
            // Bits that are spread evenly are the hardest case.
            (0..flipped).map(|index| (position + 8 * index) % 256).for_each(|bit| hash[bit / 8] ^= 1 << (bit % 8));
            let found = list.find([hex::encode_upper(hash).as_str()].into_iter());
            assert_eq!(found, Vec::from_iter((flipped == 31).then_some(position)));
        }
    }

    #[test]
    fn a_blank_hash_or_a_slip_matches_nothing() {
        let blank = "0".repeat(64);
        assert!(PdqList::new(&[&blank, "oops"]).find([blank.as_str(), "oops"].into_iter()).is_empty());
    }
}
