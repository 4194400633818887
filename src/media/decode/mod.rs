//! Decodes an image to the pixels that Pillow would give: the first frame, with no rotation, profile or alpha applied.

use crate::failure::panic_message;
use anyhow::{Context, Result, anyhow, bail, ensure};
use image::{DynamicImage, ImageDecoder, ImageFormat, ImageReader};
use std::io::{self, BufRead, Cursor, Read};
use std::panic::{AssertUnwindSafe, catch_unwind};

pub const NOT_AN_IMAGE: &str = "not a JPEG, PNG, WebP or GIF image";
const MAX_PIXELS: u64 = 64_000_000;
const MAX_SIDE: u64 = 65_535;
/// Every scan of a progressive JPEG is another pass over the whole image. Encoders write about ten.
const MAX_JPEG_SCANS: usize = 500;
/// Rows handed over at a time: few enough to stay in the processor's cache.
const BAND_ROWS: usize = 16;

/// Red, green, blue and a byte to ignore.
pub type Pixel = [u8; 4];

pub trait PixelSink {
    fn new(width: usize, height: usize) -> Self;
    /// Takes the next whole rows.
    fn rows(&mut self, pixels: &[Pixel]);
}

fn format_of(bytes: &[u8]) -> Option<ImageFormat> {
    use ImageFormat::{Gif, Jpeg, Png, WebP};
    image::guess_format(bytes).ok().filter(|format| matches!(format, Jpeg | Png | WebP | Gif))
}

/// Judges by the first 12 bytes.
pub fn looks_like_image(bytes: &[u8]) -> bool {
    format_of(bytes).is_some()
}

pub fn decode<S: PixelSink>(bytes: &[u8]) -> Result<S> {
    let format = format_of(bytes).context(NOT_AN_IMAGE)?;
    let run = || match format {
        ImageFormat::Jpeg => decode_jpeg(bytes),
        ImageFormat::Gif => decode_gif(bytes),
        _ => decode_other(bytes, format),
    };
    // The JPEG decoder reports errors by panicking.
    catch_unwind(AssertUnwindSafe(run))
        .unwrap_or_else(|panic| Err(anyhow!("{}", panic_message(&*panic))))
        .map_err(|why| anyhow!("cannot decode the image: {why}"))
}

fn check_size(width: u64, height: u64) -> Result<()> {
    ensure!(width > 0 && height > 0, "it has no pixels");
    ensure!(
        width * height <= MAX_PIXELS && width.max(height) <= MAX_SIDE,
        "{width}x{height} is over the limit of {MAX_PIXELS} pixels and {MAX_SIDE} a side"
    );
    Ok(())
}

fn decode_jpeg<S: PixelSink>(bytes: &[u8]) -> Result<S> {
    use mozjpeg::ColorSpace::{JCS_CMYK, JCS_EXT_RGBA, JCS_YCCK};
    let jpeg = mozjpeg::Decompress::new_reader(MustNotEnd(bytes))?;
    let (width, height) = jpeg.size();
    check_size(width as u64, height as u64)?;
    let scans = bytes.iter().zip(&bytes[1..]).filter(|&(&first, &second)| (first == 0xff) & (second == 0xda)).count();
    ensure!(scans <= MAX_JPEG_SCANS, "it is over the limit of {MAX_JPEG_SCANS} scans");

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
struct MustNotEnd<'a>(&'a [u8]);

impl Read for MustNotEnd<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.fill_buf()?;
        self.0.read(buffer)
    }
}

impl BufRead for MustNotEnd<'_> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.0.is_empty() { Err(io::Error::other("the file is cut short")) } else { Ok(self.0) }
    }

    fn consume(&mut self, count: usize) {
        self.0.consume(count);
    }
}

/// The canvas grows to hold the first frame, and around it has the transparent colour, or else the palette's first.
fn decode_gif<S: PixelSink>(bytes: &[u8]) -> Result<S> {
    let mut gif = gif::DecodeOptions::new().read_info(bytes)?;
    let frame = gif.next_frame_info()?.context("it has no frame")?.clone();
    let [left, top, frame_width, frame_height] = [frame.left, frame.top, frame.width, frame.height].map(usize::from);
    let (width, height) =
        (usize::from(gif.width()).max(left + frame_width), usize::from(gif.height()).max(top + frame_height));
    check_size(width as u64, height as u64)?;
    let mut indices = vec![0; frame_width * frame_height];
    gif.read_into_buffer(&mut indices)?;
    let palette = frame.palette.as_deref().or(gif.global_palette()).unwrap_or_default().as_chunks::<3>().0;
    let colour =
        |index: u8| palette.get(usize::from(index)).map_or([0; 4], |&[red, green, blue]| [red, green, blue, 0]);
    let (mut sink, mut row) = (S::new(width, height), vec![Pixel::default(); width]);
    for y in 0..height {
        row.fill(colour(frame.transparent.unwrap_or(0)));
        if (top..top + frame_height).contains(&y) {
            let drawn = &indices[(y - top) * frame_width..][..frame_width];
            row[left..].iter_mut().zip(drawn).for_each(|(pixel, index)| *pixel = colour(*index));
        }
        sink.rows(&row);
    }
    Ok(sink)
}

fn decode_other<S: PixelSink>(bytes: &[u8], format: ImageFormat) -> Result<S> {
    let decoder = ImageReader::with_format(Cursor::new(bytes), format).into_decoder()?;
    let (width, height) = decoder.dimensions();
    check_size(width.into(), height.into())?;
    let image = DynamicImage::from_decoder(decoder)?;
    let color = image.color();
    let (pixel_bytes, channels) = (usize::from(color.bytes_per_pixel()), usize::from(color.channel_count()));
    // Of a 16-bit sample Pillow takes the high byte, without rounding.
    let offsets: [usize; 3] = std::array::from_fn(|channel| {
        let channel = if color.has_color() { channel } else { 0 };
        if pixel_bytes == channels { channel } else { channel * 2 + usize::from(cfg!(target_endian = "little")) }
    });
    if pixel_bytes > channels * 2 {
        bail!("its samples are floating point");
    }
    let mut sink = S::new(width as usize, height as usize);
    let mut band = Vec::new();
    for rows in image.as_bytes().chunks(width as usize * pixel_bytes * BAND_ROWS) {
        band.clear();
        band.extend(
            rows.chunks_exact(pixel_bytes).map(|pixel| [pixel[offsets[0]], pixel[offsets[1]], pixel[offsets[2]], 0]),
        );
        sink.rows(&band);
    }
    Ok(sink)
}
