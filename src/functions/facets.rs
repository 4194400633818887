//! `skywatch_facets(text)`

use crate::host::scalar::{Rows, ScalarFunction};
use crate::host::table_function::{Cell, Row, Type};
use crate::posting::find_facets;
use anyhow::Result;

pub struct Facets;

impl ScalarFunction for Facets {
    const NAME: &str = "skywatch_facets";
    const ARGUMENTS: &[Type] = &[Type::Text];
    const RESULT: Type = Type::StructList(&[
        ("type", Type::Text),
        ("value", Type::Text),
        ("text", Type::Text),
        ("byte_start", Type::Integer),
        ("byte_end", Type::Integer),
    ]);

    fn run(rows: &Rows) -> Result<Vec<Cell>> {
        Ok(rows.texts(0).into_iter().map(|text| text.map_or(Cell::Null, facets_of)).collect())
    }
}

fn facets_of(text: &str) -> Cell {
    let structs = find_facets(text).into_iter().map(|facet| -> Row {
        let (start, end) = (facet.span.start as i64, facet.span.end as i64);
        vec![facet.kind.into(), facet.value.into(), text[facet.span].into(), start.into(), end.into()]
    });
    Cell::StructList(structs.collect())
}
