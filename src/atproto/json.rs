//! A record's JSON form, from its CBOR.

use super::Invalid;
use super::cbor::{Item, Reader};
use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use ciborium_ll::{Header, simple};
use std::io::Write;

/// What `serde_json` reads back, with room for a link at the bottom.
const DEEPEST: usize = 126;

pub fn from_cbor(cbor: &[u8]) -> Result<String, Invalid> {
    convert(cbor, false)
}

/// With null for what is nested too deeply or has no JSON form, and U+FFFD for bytes that are not UTF-8, so that one
/// odd field cannot hide a record from rules.
pub fn pruned_from_cbor(cbor: &[u8]) -> Result<String, Invalid> {
    convert(cbor, true)
}

/// Valid JSON, with null for what is nested too deeply.
pub fn pruned(json: &str) -> String {
    let (mut kept, mut depth, mut is_in_text, mut is_escaped) = (String::new(), 0usize, false, false);
    for next in json.chars() {
        let before = depth;
        match next {
            _ if is_escaped => is_escaped = false,
            '\\' => is_escaped = true,
            '"' => is_in_text = !is_in_text,
            '[' | '{' if !is_in_text => depth += 1,
            ']' | '}' if !is_in_text => depth = depth.saturating_sub(1),
            _ => {}
        }
        match (before > DEEPEST, depth > DEEPEST) {
            (false, false) => kept.push(next),
            (false, true) => kept.push_str("null"),
            (true, _) => {}
        }
    }
    kept
}

fn convert(cbor: &[u8], prunes: bool) -> Result<String, Invalid> {
    let (mut reader, mut json) = (Reader(cbor), Vec::with_capacity(cbor.len() * 3 / 2));
    write(&mut reader, &mut json, 0, prunes).map_err(|why| Invalid(format!("the record has no JSON form: {why}")))?;
    if !reader.0.is_empty() && !prunes {
        return Err(Invalid::new("the record has no JSON form: other bytes follow it"));
    }
    String::from_utf8(json).map_err(|why| Invalid(why.to_string()))
}

fn write(reader: &mut Reader, out: &mut Vec<u8>, depth: usize, prunes: bool) -> Result<(), Box<dyn std::error::Error>> {
    let mut inside = reader.clone();
    let header = inside.header()?;
    if let Header::Array(Some(length)) | Header::Map(Some(length)) = header {
        if depth >= DEEPEST && prunes {
            out.extend(b"null");
            return Ok(reader.item().map(drop)?);
        } else if depth >= DEEPEST {
            return Err(format!("its nesting is over the limit of {DEEPEST} levels").into());
        }
        let is_map = matches!(header, Header::Map(_));
        *reader = inside;
        out.push(if is_map { b'{' } else { b'[' });
        for index in 0..length {
            out.extend((index > 0).then_some(b','));
            if is_map {
                write_text(reader.item()?, out, prunes)?;
                out.push(b':');
            }
            write(reader, out, depth + 1, prunes)?;
        }
        out.push(if is_map { b'}' } else { b']' });
        return Ok(());
    }
    let item = reader.item()?;
    match header {
        Header::Text(_) => write_text(item, out, prunes)?,
        Header::Positive(number) => write!(out, "{number}")?,
        Header::Negative(number) => write!(out, "{}", -1 - i128::from(number))?,
        Header::Float(number) => serde_json::to_writer(out, &number)?,
        Header::Simple(simple::TRUE) => out.extend(b"true"),
        Header::Simple(simple::FALSE) => out.extend(b"false"),
        Header::Bytes(_) => {
            write!(out, r#"{{"$bytes":"{}"}}"#, STANDARD_NO_PAD.encode(item.bytes().unwrap_or_default()))?
        }
        Header::Tag(_) if prunes && item.link().is_none() => out.extend(b"null"),
        Header::Tag(_) => write!(out, r#"{{"$link":"{}"}}"#, item.link().ok_or("it has a tag that is no link")?)?,
        _ => out.extend(b"null"),
    }
    Ok(())
}

fn write_text(item: Item, out: &mut Vec<u8>, prunes: bool) -> Result<(), Box<dyn std::error::Error>> {
    match item.text() {
        Some(text) => Ok(serde_json::to_writer(out, text)?),
        None if prunes => {
            Ok(serde_json::to_writer(out, &String::from_utf8_lossy(item.text_bytes().unwrap_or_default()))?)
        }
        None => Err("it has a key or text that is not UTF-8".into()),
    }
}
