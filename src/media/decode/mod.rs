//! Decodes an image to the pixels that Pillow would give: the first frame, with no rotation, profile or alpha applied.
//!
//! Viewers overlook damage that leaves the pixels alone, so each decoder is shown little but the pixels.

mod avif;
mod bmp;
mod canvas;
mod gif;
mod jpeg;
mod pixels;
mod png;
mod upright;
mod webp;

pub use pixels::{Pixel, PixelSink};
pub use upright::upright;

use crate::failure::panic_message;
use anyhow::{Context, Result, anyhow};
use std::panic::{AssertUnwindSafe, catch_unwind};

pub const NOT_AN_IMAGE: &str = "not a JPEG, PNG, WebP, GIF, AVIF or BMP image";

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
