//! The dictionary that Jetstream compresses its messages with, each on its own.

use crate::atproto::frame::MAX_FRAME_BYTES;
use anyhow::{Context, Result};
use std::borrow::Cow;
use std::path::Path;
use zstd::bulk::Decompressor;
use zstd::dict::DecoderDictionary;

const FRAME_MAGIC: [u8; 4] = [0x28, 0xb5, 0x2f, 0xfd];

pub struct Dictionary {
    pub id: u32,
    prepared: DecoderDictionary<'static>,
}

impl Dictionary {
    pub fn new(bytes: &[u8]) -> Result<Self> {
        let id = zstd::zstd_safe::get_dict_id_from_dict(bytes).context("it is not a zstd dictionary")?;
        Ok(Self { id: id.get(), prepared: DecoderDictionary::try_copy(bytes)? })
    }

    pub fn read(path: &Path) -> Result<Self> {
        Self::new(&std::fs::read(path)?)
    }
}

/// Gives the JSON of messages, whether they are compressed or plain.
pub struct Unpacker<'a>(Option<Decompressor<'a>>);

impl<'a> Unpacker<'a> {
    pub fn new(dictionary: Option<&'a Dictionary>) -> Self {
        Self(dictionary.and_then(|dictionary| Decompressor::with_prepared_dictionary(&dictionary.prepared).ok()))
    }

    pub fn unpack<'b>(&mut self, message: &'b [u8]) -> std::io::Result<Cow<'b, [u8]>> {
        match &mut self.0 {
            Some(decompressor) if message.starts_with(&FRAME_MAGIC) => {
                decompressor.decompress(message, MAX_FRAME_BYTES).map(Cow::Owned)
            }
            _ => Ok(Cow::Borrowed(message)),
        }
    }
}
