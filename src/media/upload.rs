//! Makes an image fit to publish. It is encoded anew from its pixels, so no metadata can get through.

use super::decode::upright;
use anyhow::{Result, ensure};
use bytes::Bytes;
use image::imageops::FilterType;
use image::{DynamicImage, RgbImage};

const JPEG_QUALITY: f32 = 90.0;
/// A file shrinks by less than its number of pixels does.
const SHRINK_MARGIN: f64 = 0.95;

/// An upright image with no metadata.
pub struct Upload {
    pub bytes: Bytes,
    pub mime_type: &'static str,
    pub width: u32,
    pub height: u32,
}

impl Upload {
    /// What is not a JPEG becomes a PNG, if that fits in `limit` bytes. A JPEG is scaled down until it does.
    pub fn prepare(file: &[u8], limit: usize) -> Result<Self> {
        let image = upright(file)?;
        let (mut width, mut height) = (image.width(), image.height());
        if !file.starts_with(b"\xff\xd8") {
            let bytes = to_png(&image)?;
            if bytes.len() <= limit {
                return Ok(Self { bytes: bytes.into(), mime_type: "image/png", width, height });
            }
        }
        let whole = DynamicImage::ImageRgb8(on_white(image));
        let mut bytes = to_jpeg(&whole)?;
        while bytes.len() > limit {
            ensure!(width.max(height) > 1, "the image cannot be made to fit in {limit} bytes");
            let scale = (limit as f64 / bytes.len() as f64).sqrt() * SHRINK_MARGIN;
            [width, height] = [width, height].map(|side| ((f64::from(side) * scale) as u32).max(1));
            bytes = to_jpeg(&whole.resize_exact(width, height, FilterType::CatmullRom))?;
        }
        Ok(Self { bytes: bytes.into(), mime_type: "image/jpeg", width, height })
    }
}

fn to_png(image: &DynamicImage) -> Result<Vec<u8>> {
    let (colour, samples) = match image.color().has_alpha() {
        true => (png::ColorType::Rgba, without_hidden_colours(image)),
        false => (png::ColorType::Rgb, image.to_rgb8().into_raw()),
    };
    let mut bytes = Vec::new();
    let mut encoder = png::Encoder::new(&mut bytes, image.width(), image.height());
    encoder.set_color(colour);
    let mut writer = encoder.write_header()?;
    writer.write_image_data(&samples)?;
    writer.finish()?;
    Ok(bytes)
}

/// What was erased from a picture often lies on under its transparent pixels.
fn without_hidden_colours(image: &DynamicImage) -> Vec<u8> {
    let mut pixels = image.to_rgba8();
    pixels.pixels_mut().filter(|pixel| pixel.0[3] == 0).for_each(|pixel| pixel.0 = [255, 255, 255, 0]);
    pixels.into_raw()
}

fn on_white(image: DynamicImage) -> RgbImage {
    if !image.color().has_alpha() {
        return image.into_rgb8();
    }
    let pixels = image.into_rgba8();
    RgbImage::from_fn(pixels.width(), pixels.height(), |x, y| {
        let [red, green, blue, alpha] = pixels.get_pixel(x, y).0.map(u32::from);
        image::Rgb([red, green, blue].map(|sample| (255 - (255 - sample) * alpha / 255) as u8))
    })
}

/// For 8-bit RGB.
fn to_jpeg(image: &DynamicImage) -> Result<Vec<u8>> {
    let mut encoder = mozjpeg::Compress::new(mozjpeg::ColorSpace::JCS_RGB);
    encoder.set_fastest_defaults();
    encoder.set_size(image.width() as usize, image.height() as usize);
    encoder.set_quality(JPEG_QUALITY);
    encoder.set_optimize_coding(true);
    let mut started = encoder.start_compress(Vec::new())?;
    started.write_scanlines(image.as_bytes())?;
    Ok(started.finish()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn noise(width: u32, height: u32) -> DynamicImage {
        let mut random = fastrand::Rng::with_seed(1);
        RgbImage::from_fn(width, height, |_, _| image::Rgb([random.u8(..), random.u8(..), random.u8(..)])).into()
    }

    #[test]
    fn a_jpeg_is_turned_and_loses_its_exif() {
        let turned_right = b"\xff\xe1\0\x22Exif\0\0MM\0\x2a\0\0\0\x08\0\x01\x01\x12\0\x03\0\0\0\x01\0\x06\0\0\0\0\0\0";
        let plain = to_jpeg(&noise(40, 20)).unwrap();

        let upload = Upload::prepare(&[&plain[..2], &turned_right[..], &plain[2..]].concat(), 100_000).unwrap();

        assert_eq!((upload.mime_type, upload.width, upload.height), ("image/jpeg", 20, 40));
        assert!(!upload.bytes.windows(4).any(|four| four == b"Exif"));
    }

    #[test]
    fn only_an_image_over_the_limit_is_scaled_down() {
        let file = to_png(&noise(400, 200)).unwrap();

        let [kept, scaled] = [1_000_000, 20_000].map(|limit| Upload::prepare(&file, limit).unwrap());

        assert_eq!((kept.mime_type, &kept.bytes[..]), ("image/png", &file[..]));
        assert!(scaled.bytes.len() <= 20_000 && scaled.width < 400 && scaled.width.abs_diff(2 * scaled.height) < 5);
    }
}
