//! Turns plain Rust functions into DuckDB scalar functions.

use super::cell::{Cell, Type, write};
use super::pool::Pool;
use crate::failure::in_words;
use anyhow::Result;
use duckdb::Connection;
use duckdb::core::{DataChunkHandle, LogicalTypeId};
use duckdb::types::DuckString;
use duckdb::vscalar::{ScalarFunctionSignature, VScalar};
use duckdb::vtab::arrow::WritableVector;
use libduckdb_sys::v1 as ffi;
use std::error::Error;
use std::marker::PhantomData;
use std::ops::Range;
use std::sync::Arc;

pub trait ScalarFunction: 'static {
    const NAME: &'static str;
    const ARGUMENTS: &'static [Type];
    /// Those of a second form, if it has one.
    const OTHER_ARGUMENTS: Option<&'static [Type]> = None;
    const RESULT: Type;

    /// Returns a value for each row.
    fn run(rows: &Rows) -> Result<Vec<Cell>>;
}

pub fn register<F: ScalarFunction>(connection: &Connection, pool: &Arc<Pool>) -> Result<()> {
    Ok(connection.register_scalar_function_with_state::<Adapter<F>>(F::NAME, pool)?)
}

/// The arguments of some rows. `None` is NULL.
pub struct Rows<'a> {
    chunk: &'a DataChunkHandle,
    types: &'static [Type],
    /// For a function that reads tables.
    pub pool: &'a Arc<Pool>,
}

/// A column of lists of texts.
pub struct Lists<'a> {
    /// Each row's part of `items`. Rows that have the same constant have the same part.
    pub spans: Vec<Option<Range<usize>>>,
    items: Strings<'a>,
}

/// A flat vector of strings that lives as long as its chunk.
struct Strings<'a> {
    data: *mut ffi::duckdb_string_t,
    /// A null pointer if no row is NULL.
    validity: *mut u64,
    len: usize,
    chunk: PhantomData<&'a DataChunkHandle>,
}

impl<'a> Strings<'a> {
    /// # Safety
    /// The vector must be flat, and hold `len` strings.
    unsafe fn of(vector: ffi::duckdb_vector, len: usize) -> Self {
        // SAFETY: the caller vouches for the vector.
        let (data, validity) =
            unsafe { (ffi::duckdb_vector_get_data(vector), ffi::duckdb_vector_get_validity(vector)) };
        Self { data: data.cast(), validity, len, chunk: PhantomData }
    }

    fn get(&self, row: usize) -> Option<&'a [u8]> {
        // SAFETY: the row is within the vector, and a NULL row's slot is never read.
        unsafe {
            let is_there =
                row < self.len && (self.validity.is_null() || *self.validity.add(row / 64) >> (row % 64) & 1 == 1);
            is_there.then(|| DuckString::new(&mut *self.data.add(row)).as_bytes())
        }
    }
}

impl<'a> Rows<'a> {
    /// Tells a function's two forms apart.
    pub fn is_blob(&self, column: usize) -> bool {
        self.chunk.flat_vector(column).logical_type().id() == LogicalTypeId::Blob
    }

    pub fn bytes(&self, column: usize) -> Vec<Option<&'a [u8]>> {
        assert!(matches!(self.types[column], Type::Text | Type::Blob));
        // SAFETY: DuckDB hands over a flat vector of the declared type, with `len` rows.
        let strings = unsafe { Strings::of(self.vector(column), self.chunk.len()) };
        (0..self.chunk.len()).map(|row| strings.get(row)).collect()
    }

    fn vector(&self, column: usize) -> ffi::duckdb_vector {
        // SAFETY: the chunk is alive, and has a vector for each argument.
        unsafe { ffi::duckdb_data_chunk_get_vector(self.chunk.get_ptr(), column as u64) }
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
        // The crate's `child` reserves room, for which DuckDB 1.5 moves a shared list and keeps only 2,048 items.
        // SAFETY: the type has been checked, and the items of a flat vector of lists are flat too.
        let items = unsafe { Strings::of(ffi::duckdb_list_vector_get_child(self.vector(column)), vector.len()) };
        Lists { spans: (0..self.chunk.len()).map(span).collect(), items }
    }
}

impl<'a> Lists<'a> {
    /// One list's items, without its NULLs.
    pub fn items(&self, span: Range<usize>) -> impl Iterator<Item = &'a [u8]> {
        span.filter_map(|row| self.items.get(row))
    }

    pub fn texts(&self, span: Range<usize>) -> impl Iterator<Item = &'a str> {
        self.items(span).filter_map(|bytes| str::from_utf8(bytes).ok())
    }
}

struct Adapter<F>(PhantomData<F>);

impl<F: ScalarFunction> VScalar for Adapter<F> {
    type State = Arc<Pool>;

    fn invoke(
        pool: &Arc<Pool>,
        chunk: &mut DataChunkHandle,
        output: &mut dyn WritableVector,
    ) -> Result<(), Box<dyn Error>> {
        let cells = F::run(&Rows { chunk, types: F::ARGUMENTS, pool })
            .map_err(|why| format!("{}: {}", F::NAME, in_words(&why)))?;
        match cells.len() == chunk.len()
            && cells.iter().enumerate().all(|(row, cell)| write(output, F::RESULT, row, cell))
        {
            true => Ok(()),
            false => Err(format!("internal error: {} gave a value of another type", F::NAME).into()),
        }
    }

    fn signatures() -> Vec<ScalarFunctionSignature> {
        let form = |types: &[Type]| {
            ScalarFunctionSignature::exact(types.iter().map(|kind| kind.logical()).collect(), F::RESULT.logical())
        };
        [F::ARGUMENTS].into_iter().chain(F::OTHER_ARGUMENTS).map(form).collect()
    }
}
