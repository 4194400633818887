//! Decodes a GIF's first frame. The blocks are walked here, since the `gif` crate stops at any stray byte.

use super::canvas::{Area, draw_frame};
use super::pixels::{CUT_SHORT, Pixel, PixelSink, check_size, take};
use anyhow::{Result, bail, ensure};
use weezl::{BitOrder, LzwStatus};

const EXTENSION: u8 = b'!';
const FRAME: u8 = b',';
const TRAILER: u8 = b';';
const GRAPHIC_CONTROL: u8 = 0xf9;
const HAS_PALETTE: u8 = 0x80;
const IS_INTERLACED: u8 = 0x40;
const MAX_CODE_BITS: u8 = 12;

/// Around the frame, the canvas has the transparent colour, or else the palette's first.
pub fn decode<S: PixelSink>(mut bytes: &[u8]) -> Result<S> {
    let rest = &mut bytes;
    let screen = take(rest, 13)?;
    let global_palette = read_palette(rest, screen[10])?;
    let transparent = skip_to_frame(rest)?;
    let header = take(rest, 9)?;
    let [left, top, width, height] = [0, 2, 4, 6].map(|at| number(header, at));
    let palette = read_palette(rest, header[8])?.or(global_palette).unwrap_or_default();
    let screen = (number(screen, 6), number(screen, 8));
    check_size(screen.0.max(left + width), screen.1.max(top + height))?;
    check_size(width, height)?;

    let indices = decompress(rest, width * height)?;
    let colours = colours_of(palette);
    let background = colours[usize::from(transparent.unwrap_or(0))];
    draw_frame(screen, background, Area { left, top, width, height }, |y, row| {
        let y = if header[8] & IS_INTERLACED == 0 { y } else { interlaced_position(y, height) };
        row.iter_mut().zip(&indices[y * width..]).for_each(|(pixel, index)| *pixel = colours[usize::from(*index)]);
    })
}

fn number(bytes: &[u8], at: usize) -> usize {
    u16::from_le_bytes([bytes[at], bytes[at + 1]]).into()
}

fn read_palette<'a>(rest: &mut &'a [u8], flags: u8) -> Result<Option<&'a [[u8; 3]]>> {
    (flags & HAS_PALETTE != 0).then(|| Ok(take(rest, 6 << (flags & 7))?.as_chunks().0)).transpose()
}

/// Pillow takes the indices for shades of grey if the palette is missing, or says the same.
fn colours_of(palette: &[[u8; 3]]) -> [Pixel; 256] {
    let is_grey = palette.iter().zip(0..=255).all(|(colour, index)| *colour == [index; 3]);
    std::array::from_fn(|index| match palette.get(index) {
        _ if is_grey => [index as u8; 4],
        Some(&[red, green, blue]) => [red, green, blue, 0],
        None => [0; 4],
    })
}

/// Returns the frame's transparent index.
fn skip_to_frame(rest: &mut &[u8]) -> Result<Option<u8>> {
    let mut transparent = None;
    loop {
        match take(rest, 1)?[0] {
            FRAME => return Ok(transparent),
            TRAILER => bail!("it has no frame"),
            EXTENSION => {
                let label = take(rest, 1)?[0];
                if let (GRAPHIC_CONTROL, &[flags, _, _, index, ..]) = (label, &read_blocks(rest)[..]) {
                    transparent = (flags & 1 == 1).then_some(index).or(transparent);
                }
            }
            _ => {}
        }
    }
}

/// Joins a run of blocks, as far as the file goes.
fn read_blocks(rest: &mut &[u8]) -> Vec<u8> {
    let mut joined = Vec::new();
    while let Some(&length @ 1..) = rest.split_off_first() {
        joined.extend_from_slice(rest.split_off(..rest.len().min(length.into())).unwrap_or_default());
    }
    joined
}

/// What follows the last pixel does not matter, be it an end code, more pixels or rubbish.
fn decompress(rest: &mut &[u8], count: usize) -> Result<Vec<u8>> {
    let bits = take(rest, 1)?[0];
    ensure!(bits < MAX_CODE_BITS, "its codes are too long");
    let codes = read_blocks(rest);
    let mut decoder = weezl::decode::Configuration::new(BitOrder::Lsb, bits).with_yield_on_full_buffer(true).build();
    let (mut indices, mut read, mut written) = (vec![0; count], 0, 0);
    loop {
        let step = decoder.decode_bytes(&codes[read..], &mut indices[written..]);
        (read, written) = (read + step.consumed_in, written + step.consumed_out);
        if written == count {
            return Ok(indices);
        }
        ensure!(matches!(step.status?, LzwStatus::Ok), CUT_SHORT);
    }
}

/// An interlaced frame holds every eighth row, then those halfway between them, and so on.
fn interlaced_position(y: usize, height: usize) -> usize {
    match y % 8 {
        0 => y / 8,
        4 => height.div_ceil(8) + y / 8,
        2 | 6 => height.div_ceil(4) + y / 4,
        _ => height.div_ceil(2) + y / 2,
    }
}
