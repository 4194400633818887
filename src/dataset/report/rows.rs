//! Hands a query's rows to the templates.

use crate::atproto::datetime::Time;
use crate::store::sql::rows;
use anyhow::Result;
use duckdb::types::ValueRef;
use duckdb::{Connection, Params, Row};
use minijinja::Value;

const LONGEST_TEXT: usize = 160;

/// A list with a map for each row, keyed by column. A time is a number of microseconds.
pub fn read(db: &Connection, sql: &str, parameters: impl Params) -> Result<Value> {
    let columns = |row: &Row| -> duckdb::Result<Value> {
        let names = row.as_ref().column_names().into_iter().enumerate();
        names.map(|(index, name)| Ok((name, cell(row, index)?))).collect()
    };
    Ok(rows(db, sql, parameters, columns)?.into())
}

fn cell(row: &Row, index: usize) -> duckdb::Result<Value> {
    Ok(match row.get_ref(index)? {
        ValueRef::Null => ().into(),
        ValueRef::Text(text) => excerpt(&String::from_utf8_lossy(text)).into(),
        ValueRef::Boolean(flag) => flag.into(),
        ValueRef::Double(number) => number.into(),
        ValueRef::Timestamp(..) => row.get::<_, Time>(index)?.0.into(),
        _ => row.get::<_, i64>(index)?.into(),
    })
}

/// The start of a captured text, on one line. The templates escape it.
fn excerpt(text: &str) -> String {
    let printable = |character: char| match character {
        '\n' | '\r' | '\t' => ' ',
        // These would reverse the figures that follow.
        '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}' => char::REPLACEMENT_CHARACTER,
        _ if character.is_control() => char::REPLACEMENT_CHARACTER,
        _ => character,
    };
    let ellipsis = text.chars().nth(LONGEST_TEXT).map(|_| '…');
    text.chars().take(LONGEST_TEXT).map(printable).chain(ellipsis).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn captured_text_is_made_printable_and_cut_between_characters() {
        assert_eq!(excerpt("a\n\0\u{202e}"), "a \u{fffd}\u{fffd}");
        assert_eq!(excerpt(&"é".repeat(LONGEST_TEXT)), "é".repeat(LONGEST_TEXT));
        assert_eq!(excerpt(&"é".repeat(LONGEST_TEXT + 1)), "é".repeat(LONGEST_TEXT) + "…");
    }
}
