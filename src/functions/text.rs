//! `skywatch_normalize` and `skywatch_is_misleading`

use crate::host::scalar::{Rows, ScalarFunction};
use crate::host::table_function::{Cell, Type};
use crate::text;
use anyhow::Result;

pub struct Normalize;

impl ScalarFunction for Normalize {
    const NAME: &str = "skywatch_normalize";
    const ARGUMENTS: &[Type] = &[Type::Text];
    const RESULT: Type = Type::Text;

    fn run(rows: &Rows) -> Result<Vec<Cell>> {
        Ok(rows.texts(0).into_iter().map(|written| written.map(text::normalize).into()).collect())
    }
}

pub struct IsMisleading;

impl ScalarFunction for IsMisleading {
    const NAME: &str = "skywatch_is_misleading";
    const ARGUMENTS: &[Type] = &[Type::Text, Type::Text];
    const RESULT: Type = Type::Boolean;

    fn run(rows: &Rows) -> Result<Vec<Cell>> {
        let pairs = rows.texts(0).into_iter().zip(rows.texts(1));
        Ok(pairs
            .map(|(shown, link)| shown.zip(link).map(|(shown, link)| text::is_misleading(shown, link)).into())
            .collect())
    }
}
