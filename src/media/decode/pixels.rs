//! What every decoder has in common: where its pixels go, and their limits.

use anyhow::{Context, Result, ensure};

pub const CUT_SHORT: &str = "the file is cut short";
pub const MAX_PIXELS: usize = 64_000_000;
pub const MAX_SIDE: usize = 65_535;
/// Rows handed over at a time: few enough to stay in the processor's cache.
pub const BAND_ROWS: usize = 16;

/// Red, green, blue and a byte to ignore.
pub type Pixel = [u8; 4];

pub trait PixelSink {
    fn new(width: usize, height: usize) -> Self;
    /// Takes the next whole rows.
    fn rows(&mut self, pixels: &[Pixel]);
}

pub fn check_size(width: usize, height: usize) -> Result<()> {
    ensure!(width > 0 && height > 0, "it has no pixels");
    ensure!(
        width.saturating_mul(height) <= MAX_PIXELS && width.max(height) <= MAX_SIDE,
        "{width}x{height} is over the limit of {MAX_PIXELS} pixels and {MAX_SIDE} a side"
    );
    Ok(())
}

/// Splits off the next `count` bytes.
pub fn take<'a>(bytes: &mut &'a [u8], count: usize) -> Result<&'a [u8]> {
    bytes.split_off(..count).context(CUT_SHORT)
}
