//! Decodes a BMP.

use super::canvas::{Samples, draw};
use super::pixels::PixelSink;
use anyhow::Result;
use image::codecs::bmp::BmpDecoder;
use std::io::Cursor;

pub fn decode<S: PixelSink>(bytes: &[u8]) -> Result<S> {
    let samples = Samples::read(BmpDecoder::new(Cursor::new(bytes))?)?;
    draw(samples.width, samples.height, |y, row| {
        samples.copy_row(y, row);
        Ok(())
    })
}
