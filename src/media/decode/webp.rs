//! Decodes a WebP's first frame.
//!
//! The decoder gets the frame's colours alone. It would refuse flags that disagree with the chunks, and would blend
//! an animation's first frame with the canvas, which libwebp does not.

use super::canvas::{Area, Samples, draw_frame};
use super::pixels::{PixelSink, check_size, take};
use anyhow::Result;
use image::codecs::webp::WebPDecoder;
use std::io::Cursor;

pub fn decode<S: PixelSink>(mut bytes: &[u8]) -> Result<S> {
    let rest = &mut bytes;
    take(rest, 12)?;
    let (mut canvas, mut left, mut top) = ((0, 0), 0, 0);
    let samples = loop {
        let header = take(rest, 8)?;
        let length = number(&header[4..]);
        match &header[..4] {
            b"VP8 " | b"VP8L" => break read_frame(header, take(rest, length)?)?,
            // A frame's own chunks follow its position.
            b"ANMF" => {
                let frame = take(rest, 16)?;
                (left, top) = (2 * number(&frame[..3]), 2 * number(&frame[3..6]));
            }
            name => {
                let body = take(rest, length.saturating_add(length % 2))?;
                if name == b"VP8X" && length >= 10 {
                    canvas = (number(&body[4..7]) + 1, number(&body[7..10]) + 1);
                    check_size(canvas.0, canvas.1)?;
                }
            }
        }
    };
    let frame = Area { left, top, width: samples.width, height: samples.height };
    draw_frame(canvas, [0; 4], frame, |y, row| samples.copy_row(y, row))
}

fn number(little_endian: &[u8]) -> usize {
    little_endian.iter().rev().fold(0, |number, byte| number << 8 | usize::from(*byte))
}

fn read_frame(header: &[u8], body: &[u8]) -> Result<Samples> {
    let length = u32::try_from(4 + header.len() + body.len())?.to_le_bytes();
    let file = [b"RIFF", &length[..], b"WEBP", header, body].concat();
    Samples::read(WebPDecoder::new(Cursor::new(file))?)
}
