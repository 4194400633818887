//! Walks CBOR in place. Building no tree keeps memory bounded whatever a frame claims to hold,
//! and lets one unreadable label be stepped over.

use super::Invalid;
use super::cid::{Cid, LINK_TAG};
use ciborium_ll::{Decoder, Header, simple};

/// One whole CBOR item.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Item<'a>(pub &'a [u8]);

/// The bytes that are still to be read.
#[derive(Debug, Clone)]
pub struct Reader<'a>(pub &'a [u8]);

fn cut_short() -> Invalid {
    Invalid::new("the CBOR is malformed or cut short")
}

impl<'a> Reader<'a> {
    #[inline(always)]
    pub(super) fn header(&mut self) -> Result<Header, Invalid> {
        // Nearly every header is of one or two bytes, for which the general decoder is several times slower.
        let (major, small, rest) = match self.0 {
            [first, rest @ ..] if first & 31 < 24 => (first >> 5, first & 31, rest),
            [first, small, rest @ ..] if first & 31 == 24 => (first >> 5, *small, rest),
            _ => (7, 0, self.0),
        };
        let header = match major {
            0 => Header::Positive(small.into()),
            2 => Header::Bytes(Some(small.into())),
            3 => Header::Text(Some(small.into())),
            4 => Header::Array(Some(small.into())),
            5 => Header::Map(Some(small.into())),
            6 => Header::Tag(small.into()),
            _ => return Decoder::from(&mut self.0).pull().map_err(|_| cut_short()),
        };
        self.0 = rest;
        Ok(header)
    }

    pub fn item(&mut self) -> Result<Item<'a>, Invalid> {
        let start = self.0;
        // Counting what is owed, rather than recursing, makes any depth of nesting safe.
        let mut owed: usize = 1;
        while owed > 0 {
            owed -= 1;
            let inside = match self.header()? {
                Header::Bytes(Some(length)) | Header::Text(Some(length)) => {
                    self.0 = self.0.get(length..).ok_or_else(cut_short)?;
                    0
                }
                Header::Array(Some(length)) => length,
                Header::Map(Some(length)) => length.saturating_mul(2),
                Header::Tag(_) => 1,
                Header::Positive(_) | Header::Negative(_) | Header::Float(_) | Header::Simple(_) => 0,
                _ => return Err(Invalid::new("the CBOR has an item of indefinite length")),
            };
            owed = owed.saturating_add(inside);
        }
        Ok(Item(&start[..start.len() - self.0.len()]))
    }

    /// Enters a map, and returns its number of entries.
    pub fn map(&mut self) -> Result<usize, Invalid> {
        match self.header()? {
            Header::Map(Some(length)) => Ok(length),
            _ => Err(Invalid::new("a CBOR map was expected")),
        }
    }

    /// Enters an array, and returns its length.
    pub fn array(&mut self) -> Result<usize, Invalid> {
        match self.header()? {
            Header::Array(Some(length)) => Ok(length),
            _ => Err(Invalid::new("a CBOR array was expected")),
        }
    }

    /// Reads a map, and returns the values under `keys`. Null counts as absent.
    pub fn fields<const N: usize>(&mut self, keys: [&str; N]) -> Result<[Option<Item<'a>>; N], Invalid> {
        let mut found = [None; N];
        for _ in 0..self.map()? {
            let (key, value) = (self.item()?.text_bytes(), self.item()?);
            if let Some(index) = keys.iter().position(|wanted| key == Some(wanted.as_bytes())) {
                found[index] = (!value.is_null()).then_some(value);
            }
        }
        Ok(found)
    }
}

impl<'a> Item<'a> {
    fn split(self) -> Option<(Header, &'a [u8])> {
        let mut reader = Reader(self.0);
        Some((reader.header().ok()?, reader.0))
    }

    pub(super) fn text_bytes(self) -> Option<&'a [u8]> {
        self.split().and_then(|(header, rest)| matches!(header, Header::Text(_)).then_some(rest))
    }

    pub fn text(self) -> Option<&'a str> {
        std::str::from_utf8(self.text_bytes()?).ok()
    }

    pub fn bytes(self) -> Option<&'a [u8]> {
        self.split().and_then(|(header, rest)| matches!(header, Header::Bytes(_)).then_some(rest))
    }

    pub fn link(self) -> Option<Cid> {
        let (Header::Tag(LINK_TAG), rest) = self.split()? else { return None };
        let mut bytes = Item(rest).bytes()?.strip_prefix(&[0])?;
        Cid::read(&mut bytes).ok().filter(|_| bytes.is_empty())
    }

    pub fn integer(self) -> Option<i64> {
        match self.split()?.0 {
            Header::Positive(number) => i64::try_from(number).ok(),
            Header::Negative(number) => i64::try_from(number).ok().map(|number| !number),
            _ => None,
        }
    }

    pub fn boolean(self) -> Option<bool> {
        match self.split()?.0 {
            Header::Simple(simple::TRUE) => Some(true),
            Header::Simple(simple::FALSE) => Some(false),
            _ => None,
        }
    }

    fn is_null(self) -> bool {
        matches!(self.0, [0xf6 | 0xf7])
    }

    /// Appends a text, integer or boolean in its shortest encoding, which is the one that gets signed.
    pub fn write_canonical(self, out: &mut Vec<u8>) {
        if let [0x60..=0x77, ..] | [0x78, 24..=255, ..] = self.0 {
            out.extend_from_slice(self.0);
        } else if let Some((header, rest)) = self.split() {
            ciborium_ll::Encoder::from(&mut *out).push(header).expect("writing to memory cannot fail");
            out.extend_from_slice(rest);
        }
    }
}
