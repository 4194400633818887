//! Holds a picture as 8-bit luma and chroma, and turns it into RGB with the roundings of libyuv, which Pillow uses.

use super::super::pixels::{Pixel, check_size};
use anyhow::{Result, bail, ensure};
use gamut_isobmff::NclxColr;
use re_rav1d::dav1d::pixel::YUVRange;
use re_rav1d::dav1d::{Picture, PixelLayout, PlanarImageComponent};

pub struct Planes {
    pub width: usize,
    pub height: usize,
    layout: PixelLayout,
    is_full_range: bool,
    /// `None` if the planes are green, blue and red as they are.
    weights: Option<Weights>,
    planes: Vec<Plane>,
}

struct Plane {
    samples: Vec<u8>,
    width: usize,
    height: usize,
    /// How many pixels share a sample, across and down.
    step: (usize, usize),
}

/// What luma is worth, in 16,384ths, and what chroma adds to the colours, in 64ths.
#[derive(Clone, Copy)]
struct Weights {
    luma: i32,
    u_to_blue: i32,
    u_from_green: i32,
    v_from_green: i32,
    v_to_red: i32,
}

/// `matrix` is a number of ITU-T H.273.
fn weights_of(matrix: u16, is_full_range: bool) -> Result<Option<Weights>> {
    let [full, limited] = match matrix {
        0 => return Ok(None),
        // BT.709
        1 => [[16_320, 119, 12, 30, 101], [18_997, 128, 14, 34, 115]],
        // BT.601, which is also the guess for a file that does not say
        2 | 5 | 6 => [[16_320, 113, 22, 46, 90], [18_997, 128, 25, 52, 102]],
        // BT.2020
        9 => [[16_320, 120, 11, 37, 94], [19_003, 128, 12, 42, 107]],
        _ => bail!("its colour matrix, number {matrix}, is not supported"),
    };
    let [luma, u_to_blue, u_from_green, v_from_green, v_to_red] = if is_full_range { full } else { limited };
    Ok(Some(Weights { luma, u_to_blue, u_from_green, v_from_green, v_to_red }))
}

impl Planes {
    /// Blank planes for pictures of the kind of `picture`. The file's word on `colour` comes before the stream's.
    pub fn like(picture: &Picture, width: usize, height: usize, colour: Option<NclxColr>) -> Result<Self> {
        check_size(width, height)?;
        let layout = picture.pixel_layout();
        let (matrix, is_full_range) = match colour {
            Some(colour) => (colour.matrix_coefficients, colour.full_range),
            None => (picture.matrix_coefficients() as u16, picture.color_range() == YUVRange::Full),
        };
        let steps: &[(usize, usize)] = match layout {
            PixelLayout::I400 => &[(1, 1)],
            PixelLayout::I420 => &[(1, 1), (2, 2), (2, 2)],
            PixelLayout::I422 => &[(1, 1), (2, 1), (2, 1)],
            PixelLayout::I444 => &[(1, 1); 3],
        };
        let plane = |&step: &(usize, usize)| {
            let (width, height) = (width.div_ceil(step.0), height.div_ceil(step.1));
            Plane { samples: vec![0; width * height], width, height, step }
        };
        let weights = weights_of(matrix, is_full_range)?;
        Ok(Self { width, height, layout, is_full_range, weights, planes: steps.iter().map(plane).collect() })
    }

    /// Copies in a tile of a grid. What sticks out over the edge is dropped.
    pub fn paste(&mut self, tile: &Picture, column: usize, row: usize) -> Result<()> {
        ensure!(tile.pixel_layout() == self.layout, "its tiles are of different kinds");
        let extra_bits = tile.bit_depth() - 8;
        for (index, plane) in self.planes.iter_mut().enumerate() {
            let width = (tile.width() as usize).div_ceil(plane.step.0);
            let height = (tile.height() as usize).div_ceil(plane.step.1);
            let component = PlanarImageComponent::from(index);
            let source = tile.plane(component);
            let targets = plane.samples.chunks_exact_mut(plane.width).skip(row * height).take(height);
            for (target, source) in targets.zip(source.chunks(tile.stride(component) as usize)) {
                let target = target.iter_mut().skip(column * width).take(width);
                if extra_bits == 0 {
                    target.zip(source).for_each(|(target, sample)| *target = *sample);
                } else {
                    let samples = source.as_chunks().0.iter().map(|pair| u16::from_ne_bytes(*pair));
                    target.zip(samples).for_each(|(target, sample)| *target = (sample >> extra_bits) as u8);
                }
            }
        }
        Ok(())
    }

    pub fn copy_row(&self, y: usize, row: &mut [Pixel]) {
        let luma = self.planes[0].row(y);
        let [_, u, v] = &self.planes[..] else {
            row.iter_mut().zip(luma).for_each(|(pixel, luma)| *pixel = [self.stretch(*luma); 4]);
            return;
        };
        let chroma = u.enlarged_row(y, self.width).zip(v.enlarged_row(y, self.width));
        for ((pixel, &luma), (u, v)) in row.iter_mut().zip(luma).zip(chroma) {
            *pixel = match self.weights {
                Some(weights) => self.to_rgb(weights, luma, u, v),
                None => [self.stretch(v), self.stretch(luma), self.stretch(u), 0],
            };
        }
    }

    /// A limited range runs from 16 to 235.
    fn stretch(&self, sample: u8) -> u8 {
        if self.is_full_range { sample } else { ((u32::from(sample.clamp(16, 235) - 16) * 255 + 109) / 219) as u8 }
    }

    fn to_rgb(&self, weights: Weights, luma: u8, u: u8, v: u8) -> Pixel {
        let bias = if self.is_full_range { 32 } else { -1_160 };
        let grey = ((i32::from(luma) * 0x101 * weights.luma) >> 16) + bias;
        let (u, v) = (i32::from(u) - 128, i32::from(v) - 128);
        let green = grey - u * weights.u_from_green - v * weights.v_from_green;
        [grey + v * weights.v_to_red, green, grey + u * weights.u_to_blue, 0]
            .map(|value| (value >> 6).clamp(0, 255) as u8)
    }
}

impl Plane {
    fn row(&self, y: usize) -> &[u8] {
        &self.samples[y * self.width..][..self.width]
    }

    /// A sample for each pixel of row `y`: three parts of the nearest and one of the next, in both directions.
    fn enlarged_row(&self, y: usize, width: usize) -> impl Iterator<Item = u8> {
        let (near, far) = neighbours(y, self.step.1, self.height);
        let (near, far) = (self.row(near), self.row(far));
        let blend = move |x: usize| 3 * u16::from(near[x]) + u16::from(far[x]);
        (0..width).map(move |x| {
            let (near, far) = neighbours(x, self.step.0, self.width);
            // libyuv does not blend the last column, even where it has a neighbour.
            let far = if x + 1 == width { near } else { far };
            ((3 * blend(near) + blend(far) + 8) >> 4) as u8
        })
    }
}

/// The two samples that are nearest to a pixel, of `count`.
fn neighbours(pixel: usize, step: usize, count: usize) -> (usize, usize) {
    match (step, pixel % 2) {
        (1, _) => (pixel, pixel),
        (_, 0) => (pixel / 2, (pixel / 2).saturating_sub(1)),
        _ => (pixel / 2, (pixel / 2 + 1).min(count - 1)),
    }
}
