//! Synthetic pictures for the demo.

use anyhow::Result;

const WAVES: usize = 24;

/// A PNG of soft grey waves. One seed gives the same picture at every size.
pub fn waves(seed: u64, side: u32) -> Result<Vec<u8>> {
    let mut random = fastrand::Rng::with_seed(seed);
    let waves: [[f32; 3]; WAVES] = std::array::from_fn(|_| std::array::from_fn(|_| random.f32() * 44.0 - 22.0));
    let shade = |pixel: u32| {
        let [x, y] = [pixel % side, pixel / side].map(|place| (place as f32 + 0.5) / side as f32);
        let height: f32 = waves.iter().map(|[across, down, phase]| (across * x + down * y + phase).sin()).sum();
        (128.0 + 12.0 * height) as u8
    };
    let mut file = Vec::new();
    png::Encoder::new(&mut file, side, side)
        .write_header()?
        .write_image_data(&Vec::from_iter((0..side * side).map(shade)))?;
    Ok(file)
}
