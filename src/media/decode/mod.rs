//! Decodes an image to the pixels that Pillow would give: the first frame, with no rotation, profile or alpha applied.
//!
//! Viewers overlook damage that leaves the pixels alone, so each decoder is shown little but the pixels.

mod avif;
mod bmp;
mod canvas;
mod gif;
mod jpeg;
mod png;
mod webp;

use crate::failure::panic_message;
use anyhow::{Context, Result, anyhow, ensure};
use std::panic::{AssertUnwindSafe, catch_unwind};

pub const NOT_AN_IMAGE: &str = "not a JPEG, PNG, WebP, GIF, AVIF or BMP image";
const CUT_SHORT: &str = "the file is cut short";
const MAX_PIXELS: usize = 64_000_000;
const MAX_SIDE: usize = 65_535;
/// Rows handed over at a time: few enough to stay in the processor's cache.
const BAND_ROWS: usize = 16;

/// Red, green, blue and a byte to ignore.
pub type Pixel = [u8; 4];

pub trait PixelSink {
    fn new(width: usize, height: usize) -> Self;
    /// Takes the next whole rows.
    fn rows(&mut self, pixels: &[Pixel]);
}

enum Format {
    Jpeg,
    Png,
    WebP,
    Gif,
    Avif,
    Bmp,
}

fn format_of(bytes: &[u8]) -> Option<Format> {
    Some(match bytes {
        [0xff, 0xd8, 0xff, ..] => Format::Jpeg,
        _ if bytes.starts_with(png::SIGNATURE) => Format::Png,
        [b'R', b'I', b'F', b'F', _, _, _, _, b'W', b'E', b'B', b'P', ..] => Format::WebP,
        [b'G', b'I', b'F', b'8', b'7' | b'9', b'a', ..] => Format::Gif,
        _ if matches!(bytes.get(4..12), Some(b"ftypavif" | b"ftypavis" | b"ftypmif1" | b"ftypmsf1")) => Format::Avif,
        // Two letters are weak evidence, so the offset of the pixels must be small too.
        [b'B', b'M', _, _, _, _, _, _, _, _, _, 0..=31, ..] => Format::Bmp,
        _ => return None,
    })
}

/// Judges by the first 12 bytes.
pub fn looks_like_image(bytes: &[u8]) -> bool {
    format_of(bytes).is_some()
}

pub fn decode<S: PixelSink>(bytes: &[u8]) -> Result<S> {
    let format = format_of(bytes).context(NOT_AN_IMAGE)?;
    let run = || match format {
        Format::Jpeg => jpeg::decode(bytes),
        Format::Png => png::decode(bytes),
        Format::WebP => webp::decode(bytes),
        Format::Gif => gif::decode(bytes),
        Format::Avif => avif::decode(bytes),
        Format::Bmp => bmp::decode(bytes),
    };
    // The JPEG decoder reports errors by panicking.
    catch_unwind(AssertUnwindSafe(run))
        .unwrap_or_else(|panic| Err(anyhow!("{}", panic_message(&*panic))))
        .map_err(|why| anyhow!("cannot decode the image: {why}"))
}

fn check_size(width: usize, height: usize) -> Result<()> {
    ensure!(width > 0 && height > 0, "it has no pixels");
    ensure!(
        width.saturating_mul(height) <= MAX_PIXELS && width.max(height) <= MAX_SIDE,
        "{width}x{height} is over the limit of {MAX_PIXELS} pixels and {MAX_SIDE} a side"
    );
    Ok(())
}

/// Splits off the next `count` bytes.
fn take<'a>(bytes: &mut &'a [u8], count: usize) -> Result<&'a [u8]> {
    bytes.split_off(..count).context(CUT_SHORT)
}
