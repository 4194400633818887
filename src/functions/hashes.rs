//! `skywatch_phash`, `skywatch_pdq`, `skywatch_ahash` and `skywatch_hamming`

use crate::host::scalar::{Rows, ScalarFunction};
use crate::host::table_function::{Cell, Type};
use crate::media;
use anyhow::Result;
use rayon::prelude::*;

/// Hashing is slow, so the rows are spread over all cores, which DuckDB would not do.
fn hash_all(rows: &Rows, hash: fn(&[u8]) -> Result<String>) -> Vec<Cell> {
    let apply = |blob: &Option<&[u8]>| Cell::from(blob.and_then(|bytes| hash(bytes).ok()));
    match &rows.bytes(0)[..] {
        [only] => vec![apply(only)],
        blobs => blobs.par_iter().with_max_len(1).map(apply).collect(),
    }
}

macro_rules! image_hash {
    ($($function:ident $name:literal $hash:path),*) => {$(
        pub struct $function;

        impl ScalarFunction for $function {
            const NAME: &str = $name;
            const ARGUMENTS: &[Type] = &[Type::Blob];
            const RESULT: Type = Type::Text;

            fn run(rows: &Rows) -> Result<Vec<Cell>> {
                Ok(hash_all(rows, $hash))
            }
        }
    )*};
}

image_hash!(Phash "skywatch_phash" media::phash, Pdq "skywatch_pdq" media::pdq, Ahash "skywatch_ahash" media::ahash);

pub struct Hamming;

impl ScalarFunction for Hamming {
    const NAME: &str = "skywatch_hamming";
    const ARGUMENTS: &[Type] = &[Type::Text, Type::Text];
    const RESULT: Type = Type::ShortInteger;

    fn run(rows: &Rows) -> Result<Vec<Cell>> {
        let distance = |pair| match pair {
            (Some(left), Some(right)) => Ok(Cell::Integer(media::hamming::distance(left, right)?.into())),
            _ => Ok(Cell::Null),
        };
        rows.bytes(0).into_iter().zip(rows.bytes(1)).map(distance).collect()
    }
}
