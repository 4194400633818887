//! The distance between two hashes.

use anyhow::{Result, bail};

/// The value of each hex digit; 16 and over for any other byte.
const DIGITS: [u8; 256] = {
    let mut digits = [16; 256];
    let mut value = 0;
    while value < 16 {
        digits[b"0123456789abcdef"[value] as usize] = value as u8;
        digits[b"0123456789ABCDEF"[value] as usize] = value as u8;
        value += 1;
    }
    digits
};

/// The number of bits in which two hashes, written in hex, differ.
pub fn distance(left: &[u8], right: &[u8]) -> Result<u32> {
    if left.len() != right.len() {
        bail!(
            "hashes of {} and {} hex digits cannot be compared: a pHash has 16 and a PDQ hash 64",
            left.len(),
            right.len()
        );
    }
    let (mut bits, mut seen) = (0, 0);
    for (&left, &right) in left.iter().zip(right) {
        let (left, right) = (DIGITS[usize::from(left)], DIGITS[usize::from(right)]);
        seen |= left | right;
        bits += u32::from(
            b"\0\x01\x01\x02\x01\x02\x02\x03\x01\x02\x02\x03\x02\x03\x03\x04"[usize::from((left ^ right) & 15)],
        );
    }
    if seen > 15 {
        bail!("a hash must be written in hex digits");
    }
    Ok(bits)
}
