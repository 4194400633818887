//! The values that functions return, and their SQL types.

use duckdb::core::{Inserter, LogicalTypeHandle, LogicalTypeId};
use duckdb::vtab::arrow::WritableVector;
use libduckdb_sys::v1::duckdb_interval;
use std::time::Duration;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Type {
    Text,
    Integer,
    /// An `INTEGER`, where the other is a `BIGINT`.
    ShortInteger,
    Blob,
    Double,
    Boolean,
    Timestamp,
    Interval,
    TextList,
    FloatList,
    Json,
    /// A list of structs with these fields, each a `Text` or an `Integer`.
    StructList(&'static [(&'static str, Type)]),
    /// For an argument that may be text, a number or a list.
    Any,
    /// For an argument that holds lists and structs, and arrives in JSON.
    Nested,
    /// For an argument that is SQL in quotes. DuckDB would work out an unquoted one, and cast the result to text.
    Sql,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Cell {
    Null,
    Text(String),
    Integer(i64),
    Double(f64),
    Boolean(bool),
    /// In microseconds.
    Timestamp(i64),
    Interval(Duration),
    TextList(Vec<String>),
    FloatList(Vec<f32>),
    StructList(Vec<Row>),
}

pub type Row = Vec<Cell>;

/// Returns whether the cell is of the column's type.
pub(super) fn write(output: &mut dyn WritableVector, kind: Type, row: usize, cell: &Cell) -> bool {
    // SAFETY: each arm writes the Rust type that DuckDB stores for that column type, and the slice checks the row.
    unsafe {
        match (kind, cell) {
            (Type::TextList | Type::FloatList | Type::StructList(_), Cell::Null) => output.list_vector().set_null(row),
            (_, Cell::Null) => output.flat_vector().set_null(row),
            (Type::Text | Type::Json, Cell::Text(text)) => output.flat_vector().insert(row, text.as_str()),
            (Type::Integer, Cell::Integer(number)) | (Type::Timestamp, Cell::Timestamp(number)) => {
                output.flat_vector().as_mut_slice::<i64>()[row] = *number;
            }
            (Type::ShortInteger, Cell::Integer(number)) => {
                output.flat_vector().as_mut_slice::<i32>()[row] = *number as i32
            }
            (Type::Interval, Cell::Interval(span)) => {
                let (days, micros) = (span.as_secs() / 86_400, span.as_micros() % 86_400_000_000);
                output.flat_vector().as_mut_slice()[row] =
                    duckdb_interval { months: 0, days: days as i32, micros: micros as i64 };
            }
            (Type::Double, Cell::Double(number)) => output.flat_vector().as_mut_slice::<f64>()[row] = *number,
            (Type::Boolean, Cell::Boolean(flag)) => output.flat_vector().as_mut_slice::<u8>()[row] = u8::from(*flag),
            (Type::TextList, Cell::TextList(items)) => {
                let mut list = output.list_vector();
                let start = list.len();
                let child = list.child(start + items.len());
                items.iter().enumerate().for_each(|(index, item)| child.insert(start + index, item.as_str()));
                list.set_len(start + items.len());
                list.set_entry(row, start, items.len());
            }
            (Type::FloatList, Cell::FloatList(items)) => {
                let mut list = output.list_vector();
                let (start, end) = (list.len(), list.len() + items.len());
                list.child(end).as_mut_slice_with_len::<f32>(end)[start..].copy_from_slice(items);
                list.set_len(end);
                list.set_entry(row, start, items.len());
            }
            (Type::StructList(fields), Cell::StructList(items)) => {
                let mut list = output.list_vector();
                let (start, end) = (list.len(), list.len() + items.len());
                let structs = list.struct_child(end);
                for (field, (_, kind)) in fields.iter().enumerate() {
                    let mut child = structs.child(field, end);
                    for (at, item) in (start..end).zip(items) {
                        match (kind, &item[field]) {
                            (Type::Text, Cell::Text(text)) => child.insert(at, text.as_str()),
                            (Type::Integer, Cell::Integer(number)) => child.as_mut_slice::<i64>()[at] = *number,
                            _ => return false,
                        }
                    }
                }
                list.set_len(end);
                list.set_entry(row, start, items.len());
            }
            _ => return false,
        }
    }
    true
}

impl Type {
    pub(super) fn logical(self) -> LogicalTypeHandle {
        LogicalTypeHandle::from(match self {
            Self::Text => LogicalTypeId::Varchar,
            Self::Integer => LogicalTypeId::Bigint,
            Self::ShortInteger => LogicalTypeId::Integer,
            Self::Blob => LogicalTypeId::Blob,
            Self::Double => LogicalTypeId::Double,
            Self::Boolean => LogicalTypeId::Boolean,
            Self::Timestamp => LogicalTypeId::Timestamp,
            Self::Interval => LogicalTypeId::Interval,
            Self::Any | Self::Nested | Self::Sql => LogicalTypeId::Any,
            Self::Json => {
                let mut json = Self::Text.logical();
                json.set_alias("JSON");
                return json;
            }
            Self::FloatList => return LogicalTypeHandle::list(&LogicalTypeId::Float.into()),
            Self::TextList => return LogicalTypeHandle::list(&Self::Text.logical()),
            Self::StructList(fields) => {
                let fields = Vec::from_iter(fields.iter().map(|(name, kind)| (*name, kind.logical())));
                return LogicalTypeHandle::list(&LogicalTypeHandle::struct_type(&fields));
            }
        })
    }
}

macro_rules! cell_from {
    ($($source:ty => $variant:ident),*) => {
        $(impl From<$source> for Cell {
            fn from(value: $source) -> Self {
                Self::$variant(value.into())
            }
        })*
    };
}

cell_from!(String => Text, &str => Text, i64 => Integer, f64 => Double, bool => Boolean, Duration => Interval, Vec<String> => TextList, Vec<f32> => FloatList);

impl<T: Into<Cell>> From<Option<T>> for Cell {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}
