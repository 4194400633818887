//! An image with all its pixels in memory, for a model to look at.

use super::decode::{Pixel, PixelSink, decode};
use anyhow::Result;

pub struct Picture {
    pub width: usize,
    pub height: usize,
    /// Row by row: red, green, blue and a byte to ignore.
    pub pixels: Vec<Pixel>,
}

impl PixelSink for Picture {
    fn new(width: usize, height: usize) -> Self {
        Self { width, height, pixels: Vec::with_capacity(width * height) }
    }

    fn rows(&mut self, pixels: &[Pixel]) {
        self.pixels.extend_from_slice(pixels);
    }
}

/// Decodes an image file, within the same limits as for hashing.
pub fn picture(bytes: &[u8]) -> Result<Picture> {
    let picture: Picture = decode(bytes)?;
    anyhow::ensure!(picture.pixels.len() == picture.width * picture.height, "the image lacks some rows");
    Ok(picture)
}
