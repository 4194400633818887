//! Timestamp identifiers, the record keys of posts, lists and list items.

use super::datetime::Time;

const DIGITS: &[u8; 32] = b"234567abcdefghijklmnopqrstuvwxyz";
const CLOCK_BITS: u32 = 10;
/// September 2020, before the network's first record.
const NETWORK_START_MICROS: u64 = 1_600_000_000_000_000;

/// One for the present.
pub fn now() -> String {
    encode((Time::now().0.unsigned_abs() << CLOCK_BITS) | fastrand::u64(..1 << CLOCK_BITS))
}

/// One that is always the same for the same hash, and earlier than any that a clock has made.
pub fn of_hash(hash: i64) -> String {
    // The PDS refuses a key that spells a slur, which would hold its batch up for good. It finds none without this letter.
    encode(hash.unsigned_abs() % (NETWORK_START_MICROS << CLOCK_BITS)).replace('n', "m")
}

fn encode(number: u64) -> String {
    (0..13_u32).rev().map(|place| char::from(DIGITS[((number >> (5 * place)) & 31) as usize])).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_sort_as_their_numbers_do() {
        assert_eq!([encode(0), encode(33)], ["2222222222222", "2222222222233"]);
        assert_eq!(encode(u64::MAX >> 1), "bzzzzzzzzzzzz");
        assert!([i64::MIN, -1, i64::MAX].into_iter().all(|hash| of_hash(hash) < now()));
    }
}
