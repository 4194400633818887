//! Decodes an AVIF's primary picture, which is also the first frame of an animation.

mod av1;
mod planes;

use super::canvas::draw;
use super::pixels::{MAX_PIXELS, PixelSink, check_size};
use anyhow::{Context, Result, bail, ensure};
use gamut_isobmff::{ColourInformation, ImageGrid, IsoBmffImage, Item, NclxColr, PropertyKind};
use planes::Planes;
use std::collections::HashSet;

/// Each tile takes a decoder of its own.
const MAX_TILES: usize = 1024;

pub fn decode<S: PixelSink>(bytes: &[u8]) -> Result<S> {
    let file = gamut_isobmff::read(bytes)?;
    let primary = item(&file, file.primary_item_id)?;
    for property in &primary.properties {
        if let PropertyKind::ImageSpatialExtents { width, height } = property.kind {
            check_size(width as usize, height as usize)?;
        }
    }
    let planes = if &primary.item_type == b"grid" { join_tiles(&file, primary)? } else { read_whole(primary)? };
    draw(planes.width, planes.height, |y, row| {
        planes.copy_row(y, row);
        Ok(())
    })
}

fn item(file: &IsoBmffImage, id: u32) -> Result<&Item> {
    file.items.iter().find(|item| item.id == id).context("it lacks a picture that it names")
}

fn stream_of(item: &Item) -> Result<&[u8]> {
    if &item.item_type == b"av01" { Ok(&item.payload) } else { bail!("it is a HEIF file, but not an AVIF") }
}

fn colour_of(item: &Item) -> Option<NclxColr> {
    item.properties.iter().find_map(|property| match property.kind {
        PropertyKind::Colour(ColourInformation::Nclx(colour)) => Some(colour),
        _ => None,
    })
}

fn read_whole(item: &Item) -> Result<Planes> {
    let picture = av1::decode(stream_of(item)?, MAX_PIXELS)?;
    let mut planes = Planes::like(&picture, picture.width() as usize, picture.height() as usize, colour_of(item))?;
    planes.paste(&picture, 0, 0)?;
    Ok(planes)
}

fn join_tiles(file: &IsoBmffImage, primary: &Item) -> Result<Planes> {
    let grid = ImageGrid::parse(&primary.payload)?;
    let (width, height, columns) = (grid.output_width as usize, grid.output_height as usize, usize::from(grid.columns));
    let references = primary.references.iter().filter(|reference| &reference.reference_type == b"dimg");
    let ids: Vec<u32> = references.flat_map(|reference| reference.to_item_ids.iter().copied()).collect();
    ensure!(ids.len() <= MAX_TILES, "it is over the limit of {MAX_TILES} tiles");
    let is_complete = ids.len() == columns * usize::from(grid.rows) && HashSet::<_>::from_iter(&ids).len() == ids.len();
    ensure!(is_complete, "its tiles do not fill its grid");

    let mut planes = None;
    for (index, id) in ids.iter().enumerate() {
        let tile = item(file, *id)?;
        let picture = av1::decode(stream_of(tile)?, MAX_PIXELS / ids.len())?;
        let planes = match &mut planes {
            Some(planes) => planes,
            None => planes.insert(Planes::like(&picture, width, height, colour_of(primary).or(colour_of(tile)))?),
        };
        planes.paste(&picture, index % columns, index / columns)?;
    }
    planes.context("it has no tiles")
}
