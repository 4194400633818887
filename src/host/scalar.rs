//! Turns plain Rust functions into DuckDB scalar functions.

use super::cell::{Cell, Type, write};
use crate::failure::in_words;
use anyhow::Result;
use duckdb::Connection;
use duckdb::core::{DataChunkHandle, FlatVector};
use duckdb::types::DuckString;
use duckdb::vscalar::{ScalarFunctionSignature, VScalar};
use duckdb::vtab::arrow::WritableVector;
use libduckdb_sys::v1::duckdb_string_t;
use std::error::Error;
use std::marker::PhantomData;
use std::ops::Range;

pub trait ScalarFunction: 'static {
    const NAME: &'static str;
    const ARGUMENTS: &'static [Type];
    const RESULT: Type;

    /// Returns a value for each row.
    fn run(rows: &Rows) -> Result<Vec<Cell>>;
}

pub fn register<F: ScalarFunction>(connection: &Connection) -> Result<()> {
    Ok(connection.register_scalar_function::<Adapter<F>>(F::NAME)?)
}

/// The arguments of some rows. `None` is NULL.
pub struct Rows<'a> {
    chunk: &'a DataChunkHandle,
    types: &'static [Type],
}

/// A column of lists of texts.
pub struct Lists<'a> {
    /// Each row's part of `items`. Rows that have the same constant have the same part.
    pub spans: Vec<Option<Range<usize>>>,
    items: FlatVector<'a>,
}

/// # Safety
/// The vector must hold strings, of which `row` is one.
unsafe fn string_at<'a>(vector: &FlatVector<'a>, row: usize) -> Option<&'a [u8]> {
    // SAFETY: the strings live as long as the chunk, and a NULL row's slot is never read.
    (!vector.row_is_null(row as u64))
        .then(|| unsafe { DuckString::new(&mut *vector.as_mut_ptr::<duckdb_string_t>().add(row)).as_bytes() })
}

impl<'a> Rows<'a> {
    pub fn bytes(&self, column: usize) -> Vec<Option<&'a [u8]>> {
        assert!(matches!(self.types[column], Type::Text | Type::Blob));
        let vector = self.chunk.flat_vector(column);
        // SAFETY: DuckDB hands over a flat vector of the declared type, with `len` rows.
        (0..self.chunk.len()).map(|row| unsafe { string_at(&vector, row) }).collect()
    }

    pub fn texts(&self, column: usize) -> Vec<Option<&'a str>> {
        self.bytes(column).into_iter().map(|bytes| str::from_utf8(bytes?).ok()).collect()
    }

    pub fn lists(&self, column: usize) -> Lists<'a> {
        assert!(self.types[column] == Type::TextList);
        let vector = self.chunk.list_vector(column);
        let span = |row: usize| {
            let (offset, length) = (!vector.row_is_null(row as u64)).then(|| vector.get_entry(row))?;
            Some(offset..offset + length)
        };
        Lists { spans: (0..self.chunk.len()).map(span).collect(), items: vector.child(vector.len()) }
    }
}

impl<'a> Lists<'a> {
    /// One list's items, without its NULLs.
    pub fn items(&self, span: Range<usize>) -> impl Iterator<Item = &'a [u8]> {
        // SAFETY: `lists` has checked the type, and the vector has `capacity` rows.
        (span.start..span.end.min(self.items.capacity())).filter_map(|row| unsafe { string_at(&self.items, row) })
    }

    pub fn texts(&self, span: Range<usize>) -> impl Iterator<Item = &'a str> {
        self.items(span).filter_map(|bytes| str::from_utf8(bytes).ok())
    }
}

struct Adapter<F>(PhantomData<F>);

impl<F: ScalarFunction> VScalar for Adapter<F> {
    type State = ();

    fn invoke(_: &(), chunk: &mut DataChunkHandle, output: &mut dyn WritableVector) -> Result<(), Box<dyn Error>> {
        let cells =
            F::run(&Rows { chunk, types: F::ARGUMENTS }).map_err(|why| format!("{}: {}", F::NAME, in_words(&why)))?;
        match cells.len() == chunk.len()
            && cells.iter().enumerate().all(|(row, cell)| write(output, F::RESULT, row, cell))
        {
            true => Ok(()),
            false => Err(format!("internal error: {} gave a value of another type", F::NAME).into()),
        }
    }

    fn signatures() -> Vec<ScalarFunctionSignature> {
        vec![ScalarFunctionSignature::exact(
            F::ARGUMENTS.iter().map(|kind| kind.logical()).collect(),
            F::RESULT.logical(),
        )]
    }
}
