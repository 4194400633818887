//! Decodes the first picture of an AV1 stream.
//!
//! The decoder's entry points cannot unwind, so a panic in it would end the process. It is therefore given no more than
//! a still picture needs: one sequence header and one frame.

use super::super::pixels::take;
use anyhow::{Result, anyhow, bail, ensure};
use re_rav1d::dav1d::{Decoder, Error, Picture, Settings};

const SEQUENCE_HEADER: u8 = 1;
const FRAME_HEADER: u8 = 3;
const TILE_GROUP: u8 = 4;
const FRAME: u8 = 6;

pub fn decode(stream: &[u8], most_pixels: usize) -> Result<Picture> {
    let mut settings = Settings::new();
    settings.set_n_threads(1);
    settings.set_max_frame_delay(1);
    settings.set_frame_size_limit(u32::try_from(most_pixels.max(1))?);
    let stream = first_frame(stream)?;
    let run = || {
        let mut decoder = Decoder::with_settings(&settings)?;
        match decoder.send_data(stream, None, None, None) {
            Ok(()) | Err(Error::Again) => decoder.get_picture(),
            Err(why) => Err(why),
        }
    };
    run().map_err(|_| anyhow!("its AV1 data is damaged, or larger than it says"))
}

fn first_frame(mut stream: &[u8]) -> Result<Vec<u8>> {
    let (mut kept, mut last_kind) = (Vec::new(), None);
    while !stream.is_empty() {
        let (kind, unit) = next_unit(&mut stream)?;
        match (last_kind, kind) {
            (None, SEQUENCE_HEADER)
            | (Some(SEQUENCE_HEADER), FRAME | FRAME_HEADER)
            | (Some(FRAME_HEADER | TILE_GROUP), TILE_GROUP) => last_kind = Some(kind),
            (Some(FRAME | FRAME_HEADER | TILE_GROUP), SEQUENCE_HEADER | FRAME | FRAME_HEADER) => break,
            _ => continue,
        }
        kept.extend_from_slice(unit);
    }
    ensure!(matches!(last_kind, Some(FRAME | TILE_GROUP)), "it has no frame");
    Ok(kept)
}

/// Splits off one OBU, with its header, and says of what kind it is.
fn next_unit<'a>(stream: &mut &'a [u8]) -> Result<(u8, &'a [u8])> {
    let start = *stream;
    let header = take(stream, 1)?[0];
    let (has_extension, has_length) = (header & 4 != 0, header & 2 != 0);
    take(stream, has_extension.into())?;
    let length = if has_length { read_length(stream)? } else { stream.len() };
    take(stream, length)?;
    Ok((header >> 3 & 15, &start[..start.len() - stream.len()]))
}

fn read_length(stream: &mut &[u8]) -> Result<usize> {
    let mut length = 0;
    for shift in (0..56).step_by(7) {
        let byte = take(stream, 1)?[0];
        length |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Ok(length.try_into()?);
        }
    }
    bail!("its AV1 data is damaged")
}
