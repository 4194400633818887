//! Appends rows column by column, through Arrow. Values never pass through SQL text.

use crate::atproto::datetime::Time;
use anyhow::Result;
use duckdb::Connection;
use duckdb::arrow::array::{
    ArrayRef, BinaryArray, BooleanArray, Float64Array, Int64Array, RecordBatch, StringArray, TimestampMicrosecondArray,
};
use std::sync::Arc;

pub trait Field: Sized {
    fn array(values: impl Iterator<Item = Self>) -> ArrayRef;
}

macro_rules! field {
    ($($rust:ty => $array:ty, $convert:expr;)*) => {
        $(impl Field for Option<$rust> {
            fn array(values: impl Iterator<Item = Self>) -> ArrayRef {
                Arc::new(values.map(|value| value.map($convert)).collect::<$array>())
            }
        }

        impl Field for $rust {
            fn array(values: impl Iterator<Item = Self>) -> ArrayRef {
                Field::array(values.map(Some))
            }
        })*
    };
}

field! {
    &str => StringArray, std::convert::identity;
    &[u8] => BinaryArray, std::convert::identity;
    bool => BooleanArray, std::convert::identity;
    i64 => Int64Array, std::convert::identity;
    f64 => Float64Array, std::convert::identity;
    i32 => Int64Array, i64::from;
    Time => TimestampMicrosecondArray, |time| time.0;
}

pub struct Append<'a, R> {
    rows: Vec<&'a R>,
    columns: Vec<(&'static str, ArrayRef)>,
}

impl<'a, R> Append<'a, R> {
    pub fn new(rows: impl IntoIterator<Item = &'a R>) -> Self {
        Self { rows: rows.into_iter().collect(), columns: Vec::new() }
    }

    pub fn column<F: Field>(mut self, name: &'static str, value: impl Fn(&'a R) -> F) -> Self {
        self.columns.push((name, F::array(self.rows.iter().copied().map(value))));
        self
    }

    /// Columns that were not given get their defaults.
    pub fn to(self, db: &Connection, table: &str) -> Result<()> {
        self.through(|names| db.appender_with_columns(table, names))
    }

    /// Works in a read-only database too.
    pub fn into_temporary(self, db: &Connection, table: &str) -> Result<()> {
        self.through(|names| db.appender_with_columns_to_catalog_and_db(table, "temp", "main", names))
    }

    fn through<'db>(self, open: impl FnOnce(&[&str]) -> duckdb::Result<duckdb::Appender<'db>>) -> Result<()> {
        if self.rows.is_empty() {
            return Ok(());
        }
        let names: Vec<&str> = self.columns.iter().map(|(name, _)| *name).collect();
        let mut appender = open(&names)?;
        appender.append_record_batch(RecordBatch::try_from_iter(self.columns)?)?;
        Ok(appender.flush()?)
    }
}
