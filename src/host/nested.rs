//! Reads an argument that holds lists and structs. DuckDB's text for one cannot always be parsed back.

use duckdb::vtab::Value;
use libduckdb_sys::v1 as ffi;
use serde_json::Value as Json;
use std::ffi::{CStr, CString};

/// The named argument in JSON, with every plain value as a text. One that is a text itself stays as it is.
///
/// # Safety
/// `info` must be live, and the call must have that argument.
pub(super) unsafe fn named(info: ffi::duckdb_bind_info, name: &str) -> String {
    let name = CString::new(name).unwrap_or_default();
    // SAFETY: as the caller has promised.
    match unsafe { json_of(ffi::duckdb_bind_get_named_parameter(info, name.as_ptr())) } {
        Json::String(text) => text,
        nested => nested.to_string(),
    }
}

/// # Safety
/// `raw` must be a live value, which this destroys.
unsafe fn json_of(raw: ffi::duckdb_value) -> Json {
    let value = Value::from(raw);
    // SAFETY: the type is borrowed from the value. Each child is a new value, and each name is freed once.
    unsafe {
        let kind = ffi::duckdb_get_value_type(raw);
        let field = |index| {
            let name = ffi::duckdb_struct_type_child_name(kind, index);
            let text = CStr::from_ptr(name).to_string_lossy().into_owned();
            ffi::duckdb_free(name.cast());
            (text, json_of(ffi::duckdb_get_struct_child(raw, index)))
        };
        match ffi::duckdb_get_type_id(kind) {
            _ if value.is_null() => Json::Null,
            ffi::DUCKDB_TYPE_DUCKDB_TYPE_LIST => (0..ffi::duckdb_get_list_size(raw))
                .map(|index| json_of(ffi::duckdb_get_list_child(raw, index)))
                .collect(),
            ffi::DUCKDB_TYPE_DUCKDB_TYPE_STRUCT => (0..ffi::duckdb_struct_type_child_count(kind)).map(field).collect(),
            _ => value.to_string().into(),
        }
    }
}
