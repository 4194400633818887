//! A table function's name and parameters, ready to register.

use super::cell::Type;
use libduckdb_sys::v1 as ffi;
use std::ffi::{CStr, CString};

pub struct Definition(ffi::duckdb_table_function);

impl Definition {
    /// Positional parameters are of any type, so that they can be text or a list.
    pub(super) fn new(name: &str, arity: usize, named: &[(&str, Type)]) -> Self {
        let text = |text: &str| CString::new(text).expect("names hold no NUL");
        // SAFETY: the new handle is live, and DuckDB copies the names.
        unsafe {
            let raw = ffi::duckdb_create_table_function();
            ffi::duckdb_table_function_set_name(raw, text(name).as_ptr());
            for _ in 0..arity {
                with_raw(Type::Any, |kind| ffi::duckdb_table_function_add_parameter(raw, kind));
            }
            for (name, kind) in named {
                with_raw(*kind, |kind| ffi::duckdb_table_function_add_named_parameter(raw, text(name).as_ptr(), kind));
            }
            Self(raw)
        }
    }

    pub(super) fn raw(&self) -> ffi::duckdb_table_function {
        self.0
    }

    /// Lets the function take any number of positional arguments, which is how one becomes optional.
    ///
    /// The C API has no way to: it ignores a second overload without a word, and offers variable arguments
    /// for scalar functions only. But that setter touches nothing except the base class that both kinds of
    /// function share. `None` if this DuckDB lays them out differently.
    pub(super) fn with_any_arity(self) -> Option<Self> {
        // SAFETY: the check has shown that the base class is at the same place in both.
        shares_base_with_scalars().then(|| {
            with_raw(Type::Any, |kind| unsafe { ffi::duckdb_scalar_function_set_varargs(self.0.cast(), kind) });
            self
        })
    }
}

impl Drop for Definition {
    fn drop(&mut self) {
        // SAFETY: the handle is ours. Registering it made a copy.
        unsafe { ffi::duckdb_destroy_table_function(&mut self.0) }
    }
}

fn with_raw(kind: Type, take: impl FnOnce(ffi::duckdb_logical_type)) {
    // SAFETY: the type is destroyed once, after `take` has copied it.
    unsafe {
        let mut raw = ffi::duckdb_create_logical_type(kind.logical().raw_id() as _);
        take(raw);
        ffi::duckdb_destroy_logical_type(&mut raw);
    }
}

/// The name lives in the shared base class, and a short one is stored inline. If the same name turns up
/// at the same offset in both kinds of function, so does the rest of that class.
fn shares_base_with_scalars() -> bool {
    const MARKER: &CStr = c"skywatch_mark";
    const SEARCHED_BYTES: usize = 96;
    let table = Definition::new(&MARKER.to_string_lossy(), 0, &[]);
    // SAFETY: both objects are several times larger than the bytes that are read, and nothing is written.
    unsafe {
        let mut scalar = ffi::duckdb_create_scalar_function();
        ffi::duckdb_scalar_function_set_name(scalar, MARKER.as_ptr());
        let [in_table, in_scalar] = [table.0.cast::<u8>(), scalar.cast()].map(|object| {
            let bytes: [u8; SEARCHED_BYTES] = std::array::from_fn(|offset| object.add(offset).read_volatile());
            bytes.windows(MARKER.count_bytes()).position(|window| window == MARKER.to_bytes())
        });
        ffi::duckdb_destroy_scalar_function(&mut scalar);
        in_table.is_some() && in_table == in_scalar
    }
}
