//! Links the authors of pictures whose PDQ hashes match. It misses no pair, yet compares only one in 240.
//!
//! This is multi-index hashing. Two hashes that differ in at most 31 bits differ in at most one bit of one of their
//! sixteen 16-bit words. So for each word in turn the pictures are put in buckets by its value, and a bucket is compared
//! with itself and with the sixteen that are one bit away.

use super::clusters::Clusters;
use crate::host::interrupt::Interrupt;
use anyhow::{Result, ensure};
use multiversion::multiversion;

pub const MAX_DISTANCE: u32 = 31;
const WORDS: usize = 16;
const WORD_BITS: usize = 16;
const BUCKETS: usize = 1 << WORD_BITS;

pub struct Picture {
    hash: [u64; 4],
    /// Its author, or any other of the same cluster.
    author: u32,
    /// How many pictures from this one on are of the same bucket and cluster. One match settles them all, which keeps
    /// a campaign's many variants of one picture from being compared pair by pair.
    run: u32,
}

impl Picture {
    pub fn new(author: u32, hash: [u64; 4]) -> Self {
        Self { hash, author, run: 1 }
    }

    fn word(&self, index: usize) -> usize {
        usize::from((self.hash[index / 4] >> (index % 4 * WORD_BITS)) as u16)
    }

    #[inline(always)]
    fn matches(&self, other: &Self) -> bool {
        let differing = |index: usize| (self.hash[index] ^ other.hash[index]).count_ones();
        let half = differing(0) + differing(1);
        half <= MAX_DISTANCE && half + differing(2) + differing(3) <= MAX_DISTANCE
    }
}

pub fn link(mut pictures: Vec<Picture>, clusters: &mut Clusters) -> Result<()> {
    // No statement runs during the search, so DuckDB cannot end it.
    let interrupt = Interrupt::listen();
    // Most variants of a picture are neighbours in this order, so even the first word finds them in long runs.
    pictures.sort_unstable_by_key(|picture| picture.hash);
    for pair in pictures.windows(2).filter(|pair| pair[0].matches(&pair[1])) {
        clusters.link(pair[0].author, pair[1].author);
    }
    pictures.dedup_by_key(|picture| picture.hash);

    for word in 0..WORDS {
        let starts = sort_into_buckets(&mut pictures, word, clusters);
        let bucket = |value: usize| &pictures[starts[value]..starts[value + 1]];
        for value in (0..BUCKETS).filter(|&value| !bucket(value).is_empty()) {
            ensure!(!interrupt.has_come(), "interrupted");
            let own = bucket(value);
            for (index, picture) in own.iter().enumerate() {
                compare(std::slice::from_ref(picture), &own[index + 1..], clusters);
            }
            for neighbour in (0..WORD_BITS).map(|bit| value | (1 << bit)).filter(|&neighbour| neighbour != value) {
                compare(own, bucket(neighbour), clusters);
            }
        }
    }
    Ok(())
}

/// Returns where each bucket starts, and where the last one ends.
fn sort_into_buckets(pictures: &mut [Picture], word: usize, clusters: &mut Clusters) -> Vec<usize> {
    for picture in pictures.iter_mut() {
        picture.author = clusters.of(picture.author);
    }
    let place = |picture: &Picture| (picture.word(word), picture.author);
    pictures.sort_unstable_by_key(place);
    for run in pictures.chunk_by_mut(|left, right| place(left) == place(right)) {
        for (picture, length) in run.iter_mut().rev().zip(1..) {
            picture.run = length;
        }
    }
    let mut starts = vec![0; BUCKETS + 1];
    for picture in pictures.iter() {
        starts[picture.word(word) + 1] += 1;
    }
    for value in 0..BUCKETS {
        starts[value + 1] += starts[value];
    }
    starts
}

#[multiversion(targets("x86_64+popcnt"))]
fn compare(pictures: &[Picture], others: &[Picture], clusters: &mut Clusters) {
    for picture in pictures {
        let mut index = 0;
        while let Some(other) = others.get(index) {
            if picture.author == other.author || picture.matches(other) {
                clusters.link(picture.author, other.author);
                index += other.run as usize;
            } else {
                index += 1;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_finds_what_comparing_all_pairs_finds() {
        const AUTHORS: u32 = 1500;
        let mut chance = fastrand::Rng::with_seed(1);
        let mut pictures: Vec<Picture> = Vec::new();
        for count in 0..2000 {
            let mut hash: [u64; 4] = std::array::from_fn(|_| chance.u64(..));
            if count % 3 == 2 {
                // Spread evenly over the words, which is the hardest case.
                hash = pictures[chance.usize(..count)].hash;
                let (first_word, first_bit) = (chance.usize(..WORDS), chance.usize(..WORD_BITS));
                for flip in 0..chance.usize(29..35) {
                    let bit = (first_word + flip) % WORDS * WORD_BITS + (first_bit + flip / WORDS) % WORD_BITS;
                    hash[bit / 64] ^= 1 << (bit % 64);
                }
            }
            pictures.push(Picture::new(chance.u32(..AUTHORS), hash));
        }
        let (mut wanted, mut found) = (Clusters::new(AUTHORS as usize), Clusters::new(AUTHORS as usize));
        for (index, one) in pictures.iter().enumerate() {
            for other in pictures[..index].iter().filter(|other| one.matches(other)) {
                wanted.link(one.author, other.author);
            }
        }

        link(pictures, &mut found).unwrap();

        assert!((0..AUTHORS).any(|author| wanted.of(author) != author));
        assert!((0..AUTHORS).all(|author| found.of(author) == wanted.of(author)));
    }
}
