//! Turns plain Rust functions of bytes into DuckDB scalar functions. NULL in gives NULL out.

use anyhow::Result;
use duckdb::Connection;
use duckdb::core::{DataChunkHandle, Inserter, LogicalTypeId};
use duckdb::types::DuckString;
use duckdb::vscalar::{ScalarFunctionSignature, VScalar};
use duckdb::vtab::arrow::WritableVector;
use libduckdb_sys::v1::duckdb_string_t;
use rayon::prelude::*;
use std::error::Error;

pub type BlobToText = fn(&[u8]) -> Option<String>;
pub type TextsToInteger = fn(&[u8], &[u8]) -> Result<i32>;

/// For slow functions: the rows of a chunk are spread over all cores, which DuckDB would not do.
pub fn register_blob_to_text(connection: &Connection, name: &str, function: BlobToText) -> Result<()> {
    Ok(connection.register_scalar_function_with_state::<OfBlob>(name, &function)?)
}

pub fn register_texts_to_integer(connection: &Connection, name: &str, function: TextsToInteger) -> Result<()> {
    Ok(connection.register_scalar_function_with_state::<OfTexts>(name, &function)?)
}

/// The bytes in a column that the signature declares as `BLOB` or `VARCHAR`.
fn strings(input: &DataChunkHandle, column: usize) -> Vec<Option<&[u8]>> {
    let vector = input.flat_vector(column);
    // SAFETY: DuckDB hands over flat vectors of `input.len()` strings, which live as long as the chunk.
    // A NULL row's slot is never read.
    unsafe {
        let first = vector.as_mut_ptr::<duckdb_string_t>();
        (0..input.len())
            .map(|row| (!vector.row_is_null(row as u64)).then(|| DuckString::new(&mut *first.add(row)).as_bytes()))
            .collect()
    }
}

struct OfBlob;

impl VScalar for OfBlob {
    type State = BlobToText;

    fn invoke(
        function: &BlobToText,
        input: &mut DataChunkHandle,
        output: &mut dyn WritableVector,
    ) -> Result<(), Box<dyn Error>> {
        let apply = |blob: &Option<&[u8]>| blob.and_then(function);
        let results: Vec<Option<String>> = match &strings(input, 0)[..] {
            [only] => vec![apply(only)],
            blobs => blobs.par_iter().with_max_len(1).map(apply).collect(),
        };
        let mut output = output.flat_vector();
        for (row, result) in results.iter().enumerate() {
            match result {
                Some(text) => output.insert(row, text),
                None => output.set_null(row),
            }
        }
        Ok(())
    }

    fn signatures() -> Vec<ScalarFunctionSignature> {
        vec![ScalarFunctionSignature::exact(vec![LogicalTypeId::Blob.into()], LogicalTypeId::Varchar.into())]
    }
}

struct OfTexts;

impl VScalar for OfTexts {
    type State = TextsToInteger;

    fn invoke(
        function: &TextsToInteger,
        input: &mut DataChunkHandle,
        output: &mut dyn WritableVector,
    ) -> Result<(), Box<dyn Error>> {
        let mut output = output.flat_vector();
        for (row, pair) in strings(input, 0).into_iter().zip(strings(input, 1)).enumerate() {
            match pair {
                // SAFETY: the signature makes the output a vector of `INTEGER`.
                (Some(left), Some(right)) => unsafe { output.as_mut_slice::<i32>()[row] = function(left, right)? },
                _ => output.set_null(row),
            }
        }
        Ok(())
    }

    fn signatures() -> Vec<ScalarFunctionSignature> {
        let text = || LogicalTypeId::Varchar.into();
        vec![ScalarFunctionSignature::exact(vec![text(), text()], LogicalTypeId::Integer.into())]
    }
}
