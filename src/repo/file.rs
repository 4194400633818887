//! A repository in a CAR file. Only an index of its blocks is held in memory, 26 bytes for each.

use crate::atproto::car::{self, MAX_SECTION_BYTES};
use crate::atproto::cid::Cid;
use crate::atproto::syntax::Did;
use crate::atproto::tree::{Commit, Walk, check_key};
use anyhow::{Context, Result, bail, ensure};
use std::fs::File;
use std::io::{BufRead, BufReader, ErrorKind, Read, Seek};
use tokio_util::sync::CancellationToken;

const BLOCKS_PER_BUCKET: usize = 4;

pub struct Entry {
    pub collection: String,
    pub rkey: String,
    pub cid: Cid,
    pub cbor: Vec<u8>,
}

impl Entry {
    pub fn uri(&self, did: &Did) -> String {
        ["at://", did.as_str(), "/", self.collection.as_str(), "/", self.rkey.as_str()].concat()
    }
}

/// Gives its records in the order of their paths.
pub struct Repository {
    pub commit: Commit,
    blocks: Blocks,
    walk: Walk,
}

/// Where a block lies, with its CID.
struct Place {
    hash: u64,
    offset: u64,
    length: usize,
}

struct Blocks {
    file: File,
    /// Sorted by hash.
    places: Vec<Place>,
    /// Where each equal share of the hashes starts, and the last ends. A search of the whole index takes several
    /// times as long, since most of its steps miss the processor's cache.
    buckets: Vec<usize>,
}

struct Sections {
    reader: BufReader<File>,
    offset: u64,
    buffer: Vec<u8>,
}

impl Sections {
    fn new(mut file: File) -> Result<Self> {
        file.rewind()?;
        Ok(Self { reader: BufReader::with_capacity(1 << 20, file), offset: 0, buffer: Vec::new() })
    }

    /// `None` at the end of the file.
    fn next(&mut self) -> Result<Option<&[u8]>> {
        if self.reader.fill_buf()?.is_empty() {
            return Ok(None);
        }
        let length = unsigned_varint::io::read_u64(&mut self.reader).map_err(|_| car::cut_short())?;
        ensure!(
            length <= MAX_SECTION_BYTES,
            "the block at byte {} is over the limit of {MAX_SECTION_BYTES} bytes",
            self.offset
        );
        self.buffer.resize(length as usize, 0);
        match self.reader.read_exact(&mut self.buffer) {
            Err(why) if why.kind() == ErrorKind::UnexpectedEof => bail!(car::cut_short()),
            outcome => outcome?,
        }
        self.offset +=
            unsigned_varint::encode::u64(length, &mut unsigned_varint::encode::u64_buffer()).len() as u64 + length;
        Ok(Some(&self.buffer))
    }
}

fn start_of(cid: &Cid) -> u64 {
    cid.sha256().map_or(0, |digest| u64::from_le_bytes(std::array::from_fn(|index| digest[index])))
}

#[cfg(unix)]
fn read_at(file: &File, buffer: &mut [u8], offset: u64) -> std::io::Result<()> {
    std::os::unix::fs::FileExt::read_exact_at(file, buffer, offset)
}

#[cfg(not(unix))]
fn read_at(mut file: &File, buffer: &mut [u8], offset: u64) -> std::io::Result<()> {
    file.seek(std::io::SeekFrom::Start(offset))?;
    file.read_exact(buffer)
}

fn bucket_of(hash: u64, buckets: usize) -> usize {
    ((u128::from(hash) * buckets as u128) >> 64) as usize
}

impl Blocks {
    fn new(file: File, mut places: Vec<Place>) -> Self {
        places.sort_unstable_by_key(|place| place.hash);
        let count = places.len() / BLOCKS_PER_BUCKET + 1;
        let mut buckets = Vec::with_capacity(count + 1);
        for (index, place) in places.iter().enumerate() {
            buckets.resize(bucket_of(place.hash, count) + 1, index);
        }
        buckets.resize(count + 1, places.len());
        Self { file, places, buckets }
    }

    /// Where the block may be.
    fn places(&self, cid: &Cid) -> Result<&[Place]> {
        let hash = start_of(cid);
        let bucket = bucket_of(hash, self.buckets.len() - 1);
        let near = &self.places[self.buckets[bucket]..self.buckets[bucket + 1]];
        let (first, end) = (near.partition_point(|at| at.hash < hash), near.partition_point(|at| at.hash <= hash));
        ensure!(
            first < end,
            "the block {cid} is missing: the CAR is truncated, or holds only a part of the repository"
        );
        Ok(&near[first..end])
    }

    fn get(&self, cid: &Cid) -> Result<Vec<u8>> {
        for place in self.places(cid)? {
            let mut section = vec![0; place.length];
            read_at(&self.file, &mut section, place.offset).context("the file cannot be read again")?;
            let (found, data) = car::block(&section)?;
            if found == *cid {
                let cid_bytes = place.length - data.len();
                section.drain(..cid_bytes);
                return Ok(section);
            }
        }
        bail!("the block {cid} is missing")
    }
}

impl Repository {
    /// Checks every block and the whole tree, so that a fault shows before the first record does.
    pub fn open(file: File, stop: &CancellationToken) -> Result<Self> {
        let go_on = || (!stop.is_cancelled()).then_some(()).context("interrupted");
        let mut sections = Sections::new(file)?;
        let header = sections.next().context("it is not a CAR file, or is truncated within its header")?;
        let (root, mut places) = (car::root(header.context("it is empty")?)?, Vec::new());
        while let (start, Some(section)) = (sections.offset, sections.next()?) {
            go_on()?;
            let hash = start_of(&car::block(section).with_context(|| format!("at byte {start}"))?.0);
            let length = section.len();
            places.push(Place { hash, offset: sections.offset - length as u64, length });
        }
        let blocks = Blocks::new(sections.reader.into_inner(), places);
        let commit = Commit::decode(&blocks.get(&root)?)?;
        let mut walk = Walk::new(commit.tree);
        while let Some((path, cid)) = walk.next(|node| blocks.get(node))? {
            go_on()?;
            check_key(path)?;
            blocks.places(&cid).with_context(|| format!("the record {path} cannot be read"))?;
        }
        Ok(Self { walk: Walk::new(commit.tree), commit, blocks })
    }

    pub fn did(&self) -> &Did {
        &self.commit.did
    }

    fn next_entry(&mut self) -> Result<Option<Entry>> {
        let Some((path, cid)) = self.walk.next(|node| self.blocks.get(node))? else { return Ok(None) };
        let (collection, rkey) = path.split_once('/').unwrap_or_default();
        Ok(Some(Entry { collection: collection.to_owned(), rkey: rkey.to_owned(), cid, cbor: self.blocks.get(&cid)? }))
    }
}

impl Iterator for Repository {
    type Item = Result<Entry>;

    fn next(&mut self) -> Option<Self::Item> {
        self.next_entry().transpose()
    }
}
