//! Decodes a JPEG, with the library that Pillow's own descends from.

use super::pixels::{BAND_ROWS, CUT_SHORT, Pixel, PixelSink, check_size};
use anyhow::{Result, ensure};
use mozjpeg::ColorSpace::{JCS_CMYK, JCS_EXT_RGBA, JCS_YCCK};
use std::io::{self, BufRead, Read};

/// Every scan of a progressive JPEG is another pass over the whole image. Encoders write about ten.
const MAX_SCANS: usize = 500;
/// The decoder reads up to 8 bytes ahead, which a file that lacks only its end marker does not have.
const READ_AHEAD: &[u8] = b"\xff\0\xff\0\xff\0\xff\0\xff\0\xff\0\xff\0\xff\0";

pub fn decode<S: PixelSink>(bytes: &[u8]) -> Result<S> {
    let jpeg = mozjpeg::Decompress::new_reader(MustNotEnd(bytes.chain(READ_AHEAD)))?;
    let (width, height) = jpeg.size();
    check_size(width, height)?;
    let scans = bytes.iter().zip(&bytes[1..]).filter(|&(&first, &second)| (first == 0xff) & (second == 0xda)).count();
    ensure!(scans <= MAX_SCANS, "it is over the limit of {MAX_SCANS} scans");

    let is_cmyk = matches!(jpeg.color_space(), JCS_CMYK | JCS_YCCK);
    let mut jpeg = jpeg.to_colorspace(if is_cmyk { JCS_CMYK } else { JCS_EXT_RGBA })?;
    let mut sink = S::new(width, height);
    let mut band = vec![Pixel::default(); width * BAND_ROWS];
    for top in (0..height).step_by(BAND_ROWS) {
        let band = jpeg.read_scanlines_into(&mut band[..width * BAND_ROWS.min(height - top)])?;
        if is_cmyk {
            band.iter_mut().for_each(inverted_cmyk_to_rgb);
        }
        sink.rows(band);
    }
    Ok(sink)
}

/// JPEG files hold CMYK inverted, as Photoshop writes it.
fn inverted_cmyk_to_rgb(pixel: &mut Pixel) {
    let white = u32::from(pixel[3]);
    for channel in &mut pixel[..3] {
        let ink = u32::from(255 - *channel) * white + 128;
        *channel = (white - (((ink >> 8) + ink) >> 8)) as u8;
    }
}

/// Fails at the end of the bytes. Left to itself, the decoder would pad a truncated image with grey.
struct MustNotEnd<R>(R);

impl<R: BufRead> Read for MustNotEnd<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.fill_buf()?;
        self.0.read(buffer)
    }
}

impl<R: BufRead> BufRead for MustNotEnd<R> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        Some(self.0.fill_buf()?).filter(|bytes| !bytes.is_empty()).ok_or_else(|| io::Error::other(CUT_SHORT))
    }

    fn consume(&mut self, count: usize) {
        self.0.consume(count);
    }
}
