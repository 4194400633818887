//! Decodes a PNG from its header, palette and pixel data. Other chunks and all checksums are passed over.

use super::canvas::{copy_samples, draw};
use super::pixels::{CUT_SHORT, PixelSink, check_size, take};
use anyhow::{Context, Result, anyhow, ensure};
use png::{ColorType, DecodingError, Transformations};
use std::io::{self, Cursor, Read};

pub const SIGNATURE: &[u8] = b"\x89PNG\r\n\x1a\n";
const HEADER_BYTES: usize = 13;
const PALETTE_BYTES: usize = 3 * 256;

pub fn decode<S: PixelSink>(bytes: &[u8]) -> Result<S> {
    let chunks = Chunks::read(bytes)?;
    // Only at the end of the data does the decoder give out all that it holds, but there it also checks what follows
    // the last row, which a viewer does not.
    decode_chunks(&chunks, true).or_else(|_| decode_chunks(&chunks, false))
}

fn decode_chunks<S: PixelSink>(chunks: &Chunks, has_end: bool) -> Result<S> {
    let mut decoder = png::Decoder::new(Cursor::new(chunks.to_file(has_end)?));
    decoder.ignore_checksums(true);
    // Of a 16-bit sample Pillow takes the high byte, without rounding.
    decoder.set_transformations(Transformations::EXPAND | Transformations::STRIP_16);
    let (width, height) = decoder.read_header_info()?.size();
    let (width, height) = (width as usize, height as usize);
    check_size(width, height)?;
    let mut reader = decoder.read_info().map_err(explain)?;

    if reader.info().interlaced {
        let mut samples = vec![0; reader.output_buffer_size().context("it is too large")?];
        let length = samples.len() / height;
        let bits_per_pixel = (length / width * 8) as u8;
        for _ in 0..interlaced_rows(width, height) {
            let row = reader.next_interlaced_row().map_err(explain)?.context(CUT_SHORT)?;
            if let png::InterlaceInfo::Adam7(pass) = row.interlace() {
                png::expand_interlaced_row(&mut samples, length, row.data(), pass, bits_per_pixel);
            }
        }
        return draw(width, height, |y, row| {
            copy_samples(&samples[y * length..][..length], row);
            Ok(())
        });
    }

    let (row_bytes, mut has_ended) = (reader.info().raw_row_length(), false);
    let is_indexed = reader.info().color_type == ColorType::Indexed;
    let blank = if is_indexed { [chunks.palette[0], chunks.palette[1], chunks.palette[2], 0] } else { [0; 4] };
    draw(width, height, |y, row| {
        if !has_ended {
            match reader.next_row() {
                Ok(samples) => copy_samples(samples.context(CUT_SHORT)?.data(), row),
                // Sound data with too few rows is shown, with the rest left blank.
                Err(_) if y > 0 && chunks.inflates_to(y * row_bytes) => has_ended = true,
                Err(why) => return Err(explain(why)),
            }
        }
        if has_ended {
            row.fill(blank);
        }
        Ok(())
    })
}

fn explain(error: DecodingError) -> anyhow::Error {
    if matches!(error, DecodingError::IoError(_)) { anyhow!(CUT_SHORT) } else { error.into() }
}

/// How many rows the seven passes have. Asking for one more would make the decoder check what follows them.
fn interlaced_rows(width: usize, height: usize) -> usize {
    let passes = [(0, 0, 8), (4, 0, 8), (0, 4, 8), (2, 0, 4), (0, 2, 4), (1, 0, 2), (0, 1, 2)];
    passes.iter().filter(|(left, ..)| *left < width).map(|&(_, top, step)| (top..height).step_by(step).len()).sum()
}

/// The chunks that decide the pixels.
struct Chunks<'a> {
    header: &'a [u8],
    /// Filled up with black, which is what an index past its end shows.
    palette: Vec<u8>,
    data: Vec<u8>,
}

impl<'a> Chunks<'a> {
    fn read(bytes: &'a [u8]) -> Result<Self> {
        let rest = &mut &bytes[SIGNATURE.len()..];
        let (mut header, mut palette, mut data) = (None, Vec::new(), Vec::new());
        while let Ok(&[a, b, c, d, ref name @ ..]) = take(rest, 8) {
            let length = u32::from_be_bytes([a, b, c, d]) as usize;
            let body = &rest[..length.min(rest.len())];
            *rest = rest.get(body.len() + 4..).unwrap_or_default();
            match name {
                b"IDAT" => data.extend_from_slice(body),
                _ if !data.is_empty() => break,
                b"IHDR" => header = body.get(..HEADER_BYTES),
                b"PLTE" => palette = body[..body.len().min(PALETTE_BYTES) / 3 * 3].to_vec(),
                _ => {}
            }
        }
        ensure!(!data.is_empty(), "it ends before its pixels");
        palette.resize(PALETTE_BYTES, 0);
        Ok(Self { header: header.context("it has no header")?, palette, data })
    }

    fn to_file(&self, has_end: bool) -> Result<Vec<u8>> {
        let (mut file, end) = (SIGNATURE.to_vec(), has_end.then_some((b"IEND", &[][..])));
        for (name, body) in
            [(b"IHDR", self.header), (b"PLTE", &self.palette), (b"IDAT", &self.data)].into_iter().chain(end)
        {
            let length = u32::try_from(body.len())?.to_be_bytes();
            [&length, name, body, &[0; 4]].iter().for_each(|part| file.extend_from_slice(part));
        }
        Ok(file)
    }

    fn inflates_to(&self, length: usize) -> bool {
        let mut inflated = flate2::bufread::ZlibDecoder::new(&self.data[..]).take(length as u64 + 1);
        io::copy(&mut inflated, &mut io::sink()).is_ok_and(|count| count == length as u64)
    }
}
