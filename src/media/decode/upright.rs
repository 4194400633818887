//! Decodes an image as a viewer shows it: turned the right way up, and with the transparency of a PNG or WebP.

use super::pixels::{Pixel, PixelSink, check_size};
use super::{Format, NOT_AN_IMAGE, decode, format_of};
use anyhow::{Context, Result};
use gamut_isobmff::PropertyKind;
use image::codecs::webp::WebPDecoder;
use image::metadata::Orientation;
use image::{DynamicImage, ImageBuffer, ImageDecoder};
use png::{ColorType, Transformations};
use std::io::Cursor;

const EXIF_MARK: &[u8] = b"Exif\0\0";

/// With the file's EXIF data.
type Decoded = (DynamicImage, Option<Vec<u8>>);

pub fn upright(bytes: &[u8]) -> Result<DynamicImage> {
    let (mut image, exif) = match format_of(bytes).context(NOT_AN_IMAGE)? {
        Format::Png => read_png(bytes).context("cannot decode the image")?,
        Format::WebP => read_webp(bytes).context("cannot decode the image")?,
        Format::Jpeg => (read_opaque(bytes)?, jpeg_exif(bytes).map(<[u8]>::to_vec)),
        Format::Avif => (read_avif(bytes)?, None),
        Format::Gif | Format::Bmp => (read_opaque(bytes)?, None),
    };
    let exif = exif.unwrap_or_default();
    if let Some(orientation) = Orientation::from_exif_chunk(exif.strip_prefix(EXIF_MARK).unwrap_or(&exif)) {
        image.apply_orientation(orientation);
    }
    Ok(image)
}

struct Rgb {
    width: u32,
    height: u32,
    samples: Vec<u8>,
}

impl PixelSink for Rgb {
    fn new(width: usize, height: usize) -> Self {
        Self { width: width as u32, height: height as u32, samples: Vec::with_capacity(width * height * 3) }
    }

    fn rows(&mut self, pixels: &[Pixel]) {
        self.samples.extend(pixels.iter().flat_map(|&[red, green, blue, _]| [red, green, blue]));
    }
}

fn read_opaque(bytes: &[u8]) -> Result<DynamicImage> {
    let Rgb { width, height, samples } = decode(bytes)?;
    ImageBuffer::from_raw(width, height, samples).map(DynamicImage::ImageRgb8).context("the image lacks rows")
}

fn read_png(bytes: &[u8]) -> Result<Decoded> {
    let mut decoder = png::Decoder::new(Cursor::new(bytes));
    decoder.set_transformations(Transformations::EXPAND | Transformations::STRIP_16);
    let (width, height) = decoder.read_header_info()?.size();
    check_size(width as usize, height as usize)?;
    let mut reader = decoder.read_info()?;
    let mut samples = vec![0_u8; reader.output_buffer_size().context("it is too large")?];
    let image = match reader.next_frame(&mut samples)?.color_type {
        ColorType::Grayscale => ImageBuffer::from_raw(width, height, samples).map(DynamicImage::ImageLuma8),
        ColorType::GrayscaleAlpha => ImageBuffer::from_raw(width, height, samples).map(DynamicImage::ImageLumaA8),
        ColorType::Rgba => ImageBuffer::from_raw(width, height, samples).map(DynamicImage::ImageRgba8),
        ColorType::Rgb | ColorType::Indexed => {
            ImageBuffer::from_raw(width, height, samples).map(DynamicImage::ImageRgb8)
        }
    };
    // The EXIF data may follow the pixels. Damage there does not matter.
    let _ = reader.finish();
    Ok((image.context("it lacks rows")?, reader.info().exif_metadata.as_deref().map(<[u8]>::to_vec)))
}

fn read_webp(bytes: &[u8]) -> Result<Decoded> {
    let mut decoder = WebPDecoder::new(Cursor::new(bytes))?;
    let (width, height) = decoder.dimensions();
    check_size(width as usize, height as usize)?;
    let exif = decoder.exif_metadata().ok().flatten();
    Ok((DynamicImage::from_decoder(decoder)?, exif))
}

/// An AVIF is turned by its own properties, in their order, and not by EXIF.
fn read_avif(bytes: &[u8]) -> Result<DynamicImage> {
    let (mut image, file) = (read_opaque(bytes)?, gamut_isobmff::read(bytes)?);
    for property in file.items.iter().filter(|item| item.id == file.primary_item_id).flat_map(|item| &item.properties) {
        image.apply_orientation(match property.kind {
            PropertyKind::Rotation(1) => Orientation::Rotate270,
            PropertyKind::Rotation(2) => Orientation::Rotate180,
            PropertyKind::Rotation(3) => Orientation::Rotate90,
            PropertyKind::Mirror(0) => Orientation::FlipVertical,
            PropertyKind::Mirror(1) => Orientation::FlipHorizontal,
            _ => Orientation::NoTransforms,
        });
    }
    Ok(image)
}

/// Walks the segments before the first scan.
fn jpeg_exif(bytes: &[u8]) -> Option<&[u8]> {
    let mut rest = bytes.get(2..)?;
    loop {
        rest = match *rest {
            [0xff, 0xff, ..] => &rest[1..],
            [0xff, marker, high, low, ..] if marker != 0xda => {
                let end = 2 + usize::from(u16::from_be_bytes([high, low]));
                let body = rest.get(4..end)?;
                if marker == 0xe1 && body.starts_with(EXIF_MARK) {
                    return Some(body);
                }
                &rest[end..]
            }
            _ => return None,
        };
    }
}
