//! Meta's PDQ at full resolution: float luma, two rounds of box blur, 64×64 samples, then 16×16
//! frequencies against their median.
//!
//! The bits match the reference only if every float operation keeps its order. So each running sum is
//! kept as it is there, and the speed comes from running many side by side, on rows as they are decoded.

use super::decode::{Pixel, PixelSink};
use multiversion::multiversion;

/// Hashes of a lower quality are noise.
pub const MIN_PDQ_QUALITY: i32 = 50;

const GRID: usize = 64;
const FREQUENCIES: usize = 16;
const MIN_SIDE: usize = 5;
/// Rows whose running sums advance together, to hide the latency of each addition.
const LANES: usize = 8;

pub struct Pdq {
    width: usize,
    height: usize,
    luma: RowBlur,
    first_down: ColumnBlur,
    second: RowBlur,
    /// The rows after the second blur across, at the 64 sampled columns only.
    narrow: Vec<f32>,
}

impl PixelSink for Pdq {
    fn new(width: usize, height: usize) -> Self {
        let (luma, second) = (RowBlur::new(width), RowBlur::new(width));
        Self {
            width,
            height,
            luma,
            first_down: ColumnBlur::new(width, height),
            second,
            narrow: Vec::with_capacity(height * GRID),
        }
    }

    fn rows(&mut self, pixels: &[Pixel]) {
        for row in pixels.chunks_exact(self.width) {
            if (self.width, self.height) == (GRID, GRID) {
                let mut luma = [0.0; GRID];
                to_luma(row, &mut luma);
                self.narrow.extend(luma);
            } else {
                to_luma(row, self.luma.next_row());
                if self.luma.is_full() {
                    self.advance();
                }
            }
        }
    }
}

impl Pdq {
    fn advance(&mut self) {
        for sums in self.luma.drain() {
            if self.first_down.push(sums, &self.second.counts) {
                Self::blur_again(&self.first_down, &mut self.second, &mut self.narrow);
            }
        }
    }

    fn blur_again(down: &ColumnBlur, across: &mut RowBlur, narrow: &mut Vec<f32>) {
        down.write_means(across.next_row());
        if across.is_full() {
            across.drain_samples(narrow);
        }
    }

    /// The hash in the order that Meta prints it, and its quality from 0 to 100.
    pub fn finish(self) -> (String, i32) {
        self.grid().map_or_else(|| ("0".repeat(64), 0), |grid| (hash_of(&grid), quality_of(&grid)))
    }

    /// The same in other orientations: bit 0 mirrors the samples, bit 1 turns them upside down, and bit 2 transposes them.
    pub fn finish_in(self, orientations: &[usize]) -> (Vec<String>, i32) {
        let Some(grid) = self.grid() else { return (Vec::new(), 0) };
        let hash_in = |orientation: usize| {
            let flipped = |bit: usize, at: usize| if orientation & bit == 0 { at } else { GRID - 1 - at };
            let sample = |index: usize| {
                let (x, y) = (flipped(1, index % GRID), flipped(2, index / GRID));
                grid[if orientation & 4 == 0 { y * GRID + x } else { x * GRID + y }]
            };
            hash_of(&Vec::from_iter((0..GRID * GRID).map(sample)))
        };
        (orientations.iter().copied().map(hash_in).collect(), quality_of(&grid))
    }

    fn grid(mut self) -> Option<Vec<f32>> {
        (self.width >= MIN_SIDE && self.height >= MIN_SIDE)
            .then(|| if (self.width, self.height) == (GRID, GRID) { self.narrow } else { self.sample() })
    }

    fn sample(&mut self) -> Vec<f32> {
        self.advance();
        while self.first_down.shrink() {
            Self::blur_again(&self.first_down, &mut self.second, &mut self.narrow);
        }
        self.second.drain_samples(&mut self.narrow);

        let mut down = ColumnBlur::new(GRID, self.height);
        let mut blurred = vec![[0.0; GRID]; self.height];
        let mut rows = self.narrow.chunks_exact(GRID);
        for means in &mut blurred {
            if !rows.any(|row| down.push(row, &[1.0; GRID])) {
                down.shrink();
            }
            down.write_means(means);
        }
        sample_positions(self.height).flat_map(|y| blurred[y]).collect()
    }
}

fn window_for(length: usize) -> usize {
    length.div_ceil(2 * GRID)
}

fn sample_positions(length: usize) -> impl Iterator<Item = usize> {
    (0..GRID).map(move |index| (2 * index + 1) * length / (2 * GRID))
}

/// Python's bindings compute luma in double precision.
#[multiversion(targets("x86_64+avx512f+avx512bw+avx512dq+avx512vl", "x86_64+avx2"))]
fn to_luma(pixels: &[Pixel], luma: &mut [f32]) {
    for (pixel, luma) in pixels.iter().zip(luma) {
        let pixel = i32::from_le_bytes(*pixel);
        *luma = (f64::from(pixel & 255) * 0.299
            + f64::from(pixel >> 8 & 255) * 0.587
            + f64::from(pixel >> 16 & 255) * 0.114) as f32;
    }
}

/// A box blur along rows, a few rows at a time. It yields sums, which `counts` turns into means.
struct RowBlur {
    width: usize,
    /// Each row has zeros on both sides, so that the edges need no code of their own.
    padded: Vec<f32>,
    filled: usize,
    sums: Vec<f32>,
    counts: Vec<f32>,
}

impl RowBlur {
    fn new(width: usize) -> Self {
        let window = window_for(width);
        let count_at =
            |x: usize| ((x + window / 2 + 1).min(width) - (x + window / 2 + 1).saturating_sub(window)) as f32;
        let padded = vec![0.0; (window + width + window / 2) * LANES];
        Self {
            width,
            padded,
            filled: 0,
            sums: vec![0.0; (width + window / 2) * LANES],
            counts: (0..width).map(count_at).collect(),
        }
    }

    fn next_row(&mut self) -> &mut [f32] {
        let start = self.filled * (self.padded.len() / LANES) + window_for(self.width);
        self.filled += 1;
        &mut self.padded[start..start + self.width]
    }

    fn is_full(&self) -> bool {
        self.filled == LANES
    }

    fn drain(&mut self) -> impl Iterator<Item = &[f32]> {
        let window = window_for(self.width);
        running_sums(&self.padded, window, &mut self.sums);
        self.sums
            .chunks_exact(self.width + window / 2)
            .take(std::mem::take(&mut self.filled))
            .map(move |row| &row[window / 2..])
    }

    fn drain_samples(&mut self, samples: &mut Vec<f32>) {
        let columns: Vec<(usize, f32)> = sample_positions(self.width).map(|x| (x, self.counts[x])).collect();
        for sums in self.drain() {
            samples.extend(columns.iter().map(|&(x, count)| sums[x] / count));
        }
    }
}

/// Scalar on purpose: vector code would spend its time gathering from eight rows.
fn running_sums(padded: &[f32], window: usize, sums: &mut [f32]) {
    let (stride, length) = (padded.len() / LANES, sums.len() / LANES);
    let leaving: [&[f32]; LANES] = std::array::from_fn(|lane| &padded[lane * stride..][..length]);
    let entering: [&[f32]; LANES] = std::array::from_fn(|lane| &padded[lane * stride + window..][..length]);
    let mut rows = sums.chunks_exact_mut(length);
    let sums: [&mut [f32]; LANES] =
        std::array::from_fn(|_| &mut rows.next().expect("there is a row for each lane")[..length]);
    let mut running = [0.0f32; LANES];
    for x in 0..length {
        for lane in 0..LANES {
            running[lane] = running[lane] + entering[lane][x] - leaving[lane][x];
            sums[lane][x] = running[lane];
        }
    }
}

/// A box blur down columns, fed a row at a time.
struct ColumnBlur {
    window: usize,
    /// The rows in the window, as a ring.
    ring: Vec<f32>,
    sums: Vec<f32>,
    entered: usize,
    shrunk: usize,
}

impl ColumnBlur {
    fn new(width: usize, height: usize) -> Self {
        let window = window_for(height);
        Self { window, ring: vec![0.0; window * width], sums: vec![0.0; width], entered: 0, shrunk: 0 }
    }

    /// Adds the row `sums / counts`, and says whether an output row is ready.
    fn push(&mut self, sums: &[f32], counts: &[f32]) -> bool {
        let width = self.sums.len();
        slide(&mut self.sums, &mut self.ring[self.entered % self.window * width..][..width], sums, counts);
        self.entered += 1;
        self.entered > self.window / 2
    }

    /// After the last row: drops the oldest, and says whether an output row is ready.
    fn shrink(&mut self) -> bool {
        if self.shrunk == self.window / 2 {
            return false;
        }
        let oldest = (self.entered + self.shrunk) % self.window * self.sums.len();
        self.sums.iter_mut().zip(&self.ring[oldest..]).for_each(|(sum, leaving)| *sum -= leaving);
        self.shrunk += 1;
        true
    }

    fn write_means(&self, means: &mut [f32]) {
        divide(&self.sums, (self.entered.min(self.window) - self.shrunk) as f32, means);
    }
}

#[multiversion(targets("x86_64+avx512f+avx512bw+avx512dq+avx512vl", "x86_64+avx2"))]
fn slide(running: &mut [f32], slot: &mut [f32], sums: &[f32], counts: &[f32]) {
    for (((running, slot), sum), count) in running.iter_mut().zip(slot).zip(sums).zip(counts) {
        let entering = sum / count;
        *running = *running + entering - *slot;
        *slot = entering;
    }
}

#[multiversion(targets("x86_64+avx512f+avx512bw+avx512dq+avx512vl", "x86_64+avx2"))]
fn divide(sums: &[f32], count: f32, means: &mut [f32]) {
    for (mean, sum) in means.iter_mut().zip(sums) {
        *mean = sum / count;
    }
}

fn quality_of(grid: &[f32]) -> i32 {
    let step = |from: &f32, to: &f32| (((from - to) * 100.0 / 255.0) as i32).abs();
    let down: i32 = grid.iter().zip(&grid[GRID..]).map(|(from, to)| step(from, to)).sum();
    let across: i32 = grid.chunks_exact(GRID).flat_map(|row| row.windows(2)).map(|pair| step(&pair[0], &pair[1])).sum();
    ((down + across) / 90).min(100)
}

fn hash_of(grid: &[f32]) -> String {
    let scale = f64::from((2.0 / GRID as f64).sqrt() as f32);
    let angle = |k: usize, n: usize| std::f64::consts::PI / 2.0 / GRID as f64 * (k + 1) as f64 * (2 * n + 1) as f64;
    let basis: [[f32; GRID]; FREQUENCIES] =
        std::array::from_fn(|k| std::array::from_fn(|n| (scale * angle(k, n).cos()) as f32));
    let mut spectrum = Vec::with_capacity(FREQUENCIES * FREQUENCIES);
    for down in &basis {
        let columns: [f32; GRID] =
            std::array::from_fn(|x| (0..GRID).fold(0.0, |sum, y| sum + down[y] * grid[y * GRID + x]));
        spectrum.extend(basis.iter().map(|across| (0..GRID).fold(0.0, |sum, x| sum + columns[x] * across[x])));
    }
    let mut sorted = spectrum.clone();
    sorted.sort_by(f32::total_cmp);
    let median = sorted[sorted.len() / 2 - 1];
    spectrum.reverse();
    hex::encode(
        spectrum
            .chunks(8)
            .map(|byte| byte.iter().fold(0, |bits, value| bits << 1 | u8::from(*value > median)))
            .collect::<Vec<u8>>(),
    )
}
