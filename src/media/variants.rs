//! The PDQ hashes that a picture had before it was mirrored, turned or given a plain border.

use super::decode::{Pixel, PixelSink};
use super::pdq::{MIN_PDQ_QUALITY, Pdq};
use std::ops::Range;

/// A border is looked for in a copy of at most this size, which bounds the memory.
const LONGEST_SIDE: usize = 2048;
/// How far a border's pixels may be from its colour. JPEG blurs it near the picture.
const TOLERANCE: u8 = 24;
/// A frame around a mat, say.
const MOST_BORDERS: usize = 2;

pub struct Variants {
    whole: Pdq,
    width: usize,
    /// The copy has a pixel for each square of this side.
    step: usize,
    rows_seen: usize,
    /// The channels' sums over the squares that are being filled.
    sums: Vec<[u32; 3]>,
    copy: Vec<Vec<Pixel>>,
}

impl PixelSink for Variants {
    fn new(width: usize, height: usize) -> Self {
        let step = width.max(height).div_ceil(LONGEST_SIDE);
        let sums = vec![[0; 3]; width / step];
        Self { whole: Pdq::new(width, height), width, step, rows_seen: 0, sums, copy: Vec::new() }
    }

    fn rows(&mut self, pixels: &[Pixel]) {
        if self.step > 1 {
            self.whole.rows(pixels);
        }
        for row in pixels.chunks_exact(self.width) {
            for (sum, square) in self.sums.iter_mut().zip(row.chunks_exact(self.step)) {
                square.iter().for_each(|pixel| (0..3).for_each(|channel| sum[channel] += u32::from(pixel[channel])));
            }
            self.rows_seen += 1;
            if self.rows_seen.is_multiple_of(self.step) {
                let area = (self.step * self.step) as u32;
                let mean = |sum: &mut [u32; 3]| {
                    let [red, green, blue] = std::mem::take(sum).map(|channel| (channel / area) as u8);
                    [red, green, blue, 0]
                };
                self.copy.push(self.sums.iter_mut().map(mean).collect());
            }
        }
    }
}

impl Variants {
    /// The picture's own hash comes first. Hashes of too low a quality are left out.
    pub fn finish(self) -> Vec<String> {
        let mut inner = (0..self.sums.len(), 0..self.copy.len());
        let mut hashed = match self.step {
            1 => in_every_orientation(&self.copy, &inner),
            // In a large picture, the samples are too little off centre to matter.
            _ => vec![self.whole.finish_in(&[0, 1, 2, 3, 4, 5, 6, 7])],
        };
        for _ in 0..MOST_BORDERS {
            let Some(within) = inside_border(&self.copy, &inner) else { break };
            hashed.extend(in_every_orientation(&self.copy, &within));
            inner = within;
        }
        hashed.into_iter().filter(|(_, quality)| *quality >= MIN_PDQ_QUALITY).flat_map(|(hashes, _)| hashes).collect()
    }
}

/// PDQ's samples lie a pixel or two off centre, so the pixels are flipped and not the samples. Transposing those is exact.
fn in_every_orientation(rows: &[Vec<Pixel>], (xs, ys): &(Range<usize>, Range<usize>)) -> Vec<(Vec<String>, i32)> {
    let hash = |(is_mirrored, is_upside_down): (bool, bool)| {
        let mut pdq = Pdq::new(xs.len(), ys.len());
        for y in 0..ys.len() {
            let mut row = rows[if is_upside_down { ys.end - 1 - y } else { ys.start + y }][xs.clone()].to_vec();
            if is_mirrored {
                row.reverse();
            }
            pdq.rows(&row);
        }
        pdq.finish_in(&[0, 4])
    };
    [(false, false), (true, false), (false, true), (true, true)].map(hash).into()
}

/// The columns and rows that are left without the lines at the edges that have the colour of the first corner.
fn inside_border(rows: &[Vec<Pixel>], (xs, ys): &(Range<usize>, Range<usize>)) -> Option<(Range<usize>, Range<usize>)> {
    let colour = rows.get(ys.start)?.get(xs.start)?;
    let differs = |pixel: &Pixel| (0..3).any(|channel| pixel[channel].abs_diff(colour[channel]) > TOLERANCE);
    let row_differs = |y: &usize| rows[*y][xs.clone()].iter().any(differs);
    let inner_ys = ys.clone().find(row_differs)?..ys.clone().rfind(row_differs)? + 1;
    let column_differs = |x: &usize| rows[inner_ys.clone()].iter().any(|row| differs(&row[*x]));
    let inner_xs = xs.clone().find(column_differs)?..xs.clone().rfind(column_differs)? + 1;
    ((&inner_xs, &inner_ys) != (xs, ys)).then_some((inner_xs, inner_ys))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::media::hamming::distance;

    const SIDE: usize = 300;

    fn shade(x: usize, y: usize) -> u8 {
        fastrand::Rng::with_seed((x / 25 * 100 + y / 25) as u64).u8(..200)
    }

    fn variants_of(width: usize, height: usize, shade: impl Fn(usize, usize) -> u8) -> Vec<String> {
        let mut sink = Variants::new(width, height);
        (0..height).for_each(|y| sink.rows(&Vec::from_iter((0..width).map(|x| [shade(x, y); 4]))));
        sink.finish()
    }

    #[test]
    fn a_mirrored_turned_or_framed_copy_has_the_hash_of_the_original() {
        let original = variants_of(SIDE, SIDE, shade).remove(0);
        let framed = |x: usize, y: usize| match (x.checked_sub(40), y.checked_sub(900)) {
            (Some(x @ ..SIDE), Some(y @ ..SIDE)) => shade(SIDE - 1 - x, y),
            _ => 255,
        };
        for copy in [
            variants_of(SIDE, SIDE, |x, y| shade(SIDE - 1 - x, y)),
            variants_of(SIDE, SIDE, |x, y| shade(y, SIDE - 1 - x)),
            variants_of(SIDE, SIDE, |x, y| shade(SIDE - 1 - x, SIDE - 1 - y)),
            variants_of(400, 1300, framed),
        ] {
            let is_close = |hash: &String| distance(hash.as_bytes(), original.as_bytes()).unwrap() <= 31;
            assert!(copy.iter().any(is_close) && copy.first().is_none_or(|own| !is_close(own)));
        }
    }

    #[test]
    fn an_exact_copy_in_another_orientation_has_the_very_hash() {
        let original = variants_of(256, 192, shade).remove(0);
        assert!(variants_of(256, 192, |x, y| shade(255 - x, 191 - y)).contains(&original));
    }

    #[test]
    fn a_picture_that_is_too_wide_to_copy_is_still_found_mirrored() {
        let wide = |x: usize, y: usize| shade(x / 7, y);
        let original = variants_of(2100, SIDE, wide).remove(0);
        let is_close = |hash: &String| distance(hash.as_bytes(), original.as_bytes()).unwrap() <= 31;
        assert!(variants_of(2100, SIDE, |x, y| wide(2099 - x, y))[1..].iter().any(is_close));
    }

    #[test]
    fn a_blank_picture_has_none() {
        assert!(variants_of(SIDE, SIDE, |_, _| 128).is_empty() && variants_of(3000, 1, shade).is_empty());
    }
}
