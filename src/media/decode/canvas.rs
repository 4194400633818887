//! Hands a decoded frame to a sink, in its place on a canvas that may be larger.

use super::pixels::{BAND_ROWS, Pixel, PixelSink, check_size};
use anyhow::Result;
use image::ImageDecoder;

/// Where a frame lies on its canvas.
#[derive(Clone, Copy)]
pub struct Area {
    pub left: usize,
    pub top: usize,
    pub width: usize,
    pub height: usize,
}

/// Calls `fill` for each row of the image, from the top.
pub fn draw<S: PixelSink>(
    width: usize,
    height: usize,
    mut fill: impl FnMut(usize, &mut [Pixel]) -> Result<()>,
) -> Result<S> {
    check_size(width, height)?;
    let (mut sink, mut band) = (S::new(width, height), vec![Pixel::default(); width * BAND_ROWS]);
    for top in (0..height).step_by(BAND_ROWS) {
        let band = &mut band[..width * BAND_ROWS.min(height - top)];
        band.chunks_exact_mut(width).zip(top..).try_for_each(|(row, y)| fill(y, row))?;
        sink.rows(band);
    }
    Ok(sink)
}

/// Calls `fill` for each row of the frame. The canvas grows to hold the frame.
pub fn draw_frame<S: PixelSink>(
    (width, height): (usize, usize),
    background: Pixel,
    frame: Area,
    mut fill: impl FnMut(usize, &mut [Pixel]),
) -> Result<S> {
    draw(width.max(frame.left + frame.width), height.max(frame.top + frame.height), |y, row| {
        row.fill(background);
        if (frame.top..frame.top + frame.height).contains(&y) {
            fill(y - frame.top, &mut row[frame.left..][..frame.width]);
        }
        Ok(())
    })
}

/// Fills a row from 8-bit samples of grey or RGB, with or without alpha.
pub fn copy_samples(samples: &[u8], row: &mut [Pixel]) {
    let channels = samples.len() / row.len();
    for (pixel, samples) in row.iter_mut().zip(samples.chunks_exact(channels)) {
        *pixel = match *samples {
            [red, green, blue, ..] => [red, green, blue, 0],
            _ => [samples[0]; 4],
        };
    }
}

/// A whole frame of 8-bit samples.
pub struct Samples {
    pub width: usize,
    pub height: usize,
    bytes: Vec<u8>,
}

impl Samples {
    pub fn read(decoder: impl ImageDecoder) -> Result<Self> {
        let (width, height) = decoder.dimensions();
        let (width, height) = (width as usize, height as usize);
        check_size(width, height)?;
        let mut bytes = vec![0; decoder.total_bytes() as usize];
        decoder.read_image(&mut bytes)?;
        Ok(Self { width, height, bytes })
    }

    pub fn copy_row(&self, y: usize, row: &mut [Pixel]) {
        let length = self.bytes.len() / self.height;
        copy_samples(&self.bytes[y * length..][..length], row);
    }
}
