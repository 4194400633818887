//! Turns a normalised text into counts of its words, pairs of words, and runs of 2 to 5 characters.
//!
//! Each is hashed into a bucket, so no vocabulary is kept. Stored models depend on every detail here.

use unicode_normalization::char::is_combining_mark;

const BITS: u32 = 20;
/// The words' buckets come first, and then the characters'.
pub const BUCKETS: usize = 2 << BITS;
const LONGEST_RUN: usize = 5;
const START: u64 = 0x243f_6a88_85a3_08d3;

/// Whether a bucket is of words (0) or of characters (1).
pub fn block_of(bucket: u32) -> usize {
    (bucket >> BITS) as usize & 1
}

fn extend(hash: u64, next: u64) -> u64 {
    (hash.rotate_left(23) ^ next).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

fn bucket_of(hash: u64, block: u32) -> u32 {
    (hash >> (64 - BITS)) as u32 | block << BITS
}

/// Keeps its buffers from one text to the next.
#[derive(Default)]
pub struct Counter {
    characters: Vec<char>,
    buckets: Vec<u32>,
    /// An open hash table of positions in `counts`, from 1.
    slots: Vec<u32>,
    counts: Vec<(u32, u32)>,
}

impl Counter {
    /// Each bucket that the text has, and how often.
    pub fn count(&mut self, text: &str) -> &[(u32, u32)] {
        self.buckets.clear();
        self.add_words(text);
        text.split(' ').filter(|part| !part.is_empty()).for_each(|part| self.add_runs(part));
        let mask = (self.buckets.len() * 4).next_power_of_two() - 1;
        self.slots.clear();
        self.slots.resize(mask + 1, 0);
        self.counts.clear();
        for &bucket in &self.buckets {
            let mut slot = bucket as usize & mask;
            loop {
                match self.slots[slot] as usize {
                    0 => {
                        self.counts.push((bucket, 1));
                        self.slots[slot] = self.counts.len() as u32;
                    }
                    found if self.counts[found - 1].0 == bucket => self.counts[found - 1].1 += 1,
                    _ => {
                        slot = (slot + 1) & mask;
                        continue;
                    }
                }
                break;
            }
        }
        &self.counts
    }

    fn add_words(&mut self, text: &str) {
        let is_gap = |next: char| !next.is_alphanumeric() && (next.is_ascii() || !is_combining_mark(next));
        let mut last = None;
        // A lone ASCII letter or digit says little, and would part the words around it.
        for word in text.split(is_gap).filter(|word| word.len() > 1) {
            let hash = word.bytes().map(u64::from).fold(START, extend);
            self.buckets.push(bucket_of(hash, 0));
            self.buckets.extend(last.replace(hash).map(|last| bucket_of(extend(last, hash), 0)));
        }
    }

    /// The spaces around a part mark where its words start and end.
    fn add_runs(&mut self, part: &str) {
        self.characters.clear();
        self.characters.push(' ');
        self.characters.extend(part.chars());
        self.characters.push(' ');
        for start in 0..self.characters.len() - 1 {
            let mut hash = extend(START, self.characters[start].into());
            for next in self.characters[start + 1..].iter().take(LONGEST_RUN - 1) {
                hash = extend(hash, (*next).into());
                self.buckets.push(bucket_of(hash, 1));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many different ones and how many in all, of words and of characters.
    fn totals(text: &str) -> [(usize, u32); 2] {
        let mut totals = [(0, 0); 2];
        for (bucket, count) in Counter::default().count(text) {
            let total = &mut totals[block_of(*bucket)];
            *total = (total.0 + 1, total.1 + count);
        }
        totals
    }

    #[test]
    fn words_pairs_and_runs_are_counted() {
        // " go " has the runs " g", "go", "o ", " go", "go " and itself.
        assert_eq!(totals("go"), [(1, 1), (6, 6)]);
        assert_eq!(totals("go go go"), [(2, 5), (6, 18)]);
        assert_eq!(totals(""), [(0, 0); 2]);
    }

    #[test]
    fn a_script_without_spaces_has_runs_and_a_mark_does_not_end_a_word() {
        assert_eq!(totals("無料で稼ぐ"), [(1, 1), (18, 18)]);
        assert_eq!(totals("नमस्ते")[0], (1, 1));
    }
}
