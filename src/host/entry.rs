//! What DuckDB calls on `LOAD`.

use super::caller::{context_of, find_interrupt_flag};
use super::definition::Definition;
use super::reopening::{self, Reopening};
use crate::failure::contain;
use duckdb::Connection;
use duckdb_loadable_macros::duckdb_entrypoint_c_api;
use libduckdb_sys::v1 as ffi;
use std::cell::Cell;
use std::ffi::CString;
use std::sync::Arc;

#[derive(Default)]
pub struct Offer {
    pub table_functions: Vec<Definition>,
    /// For `SET`: each name, and its meaning.
    pub options: Vec<(String, &'static str)>,
    pub reopening: Arc<Reopening>,
}

thread_local! { static TO_REGISTER: Cell<Offer> = Cell::default();
}

// The macro's entry point hides the raw connection, which settings and table functions need, so it gets
// another name and `skywatch_init_c_api` calls it.
#[duckdb_entrypoint_c_api(ext_name = "skywatch_functions", min_duckdb_version = "v1.5.6")]
fn load(connection: Connection) -> Result<(), Box<dyn std::error::Error>> {
    TO_REGISTER.set(contain(|| crate::load(connection)).map_err(|error| format!("{error:#}"))?);
    Ok(())
}

/// # Safety
/// Both arguments must be those that DuckDB passes while it loads the extension.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn skywatch_init_c_api(
    info: ffi::duckdb_extension_info,
    access: *const ffi::duckdb_extension_access,
) -> bool {
    // SAFETY: the arguments are DuckDB's. Once the first call has succeeded, the API's functions are set up
    // and the database handle is valid until this function returns.
    unsafe {
        if !skywatch_functions_init_c_api(info, access) {
            return false;
        }
        let database = (*access).get_database.and_then(|get_database| get_database(info).as_ref());
        let (mut connection, offer) = (std::ptr::null_mut(), TO_REGISTER.take());
        let registered = database
            .is_some_and(|database| ffi::duckdb_connect(*database, &mut connection) == ffi::DuckDBSuccess)
            && (offer.table_functions.iter())
                .all(|function| ffi::duckdb_register_table_function(connection, function.raw()) == ffi::DuckDBSuccess)
            && offer.options.iter().all(|(name, meaning)| register_option(connection, name, meaning));
        if registered && let Some(context) = context_of(connection) {
            reopening::listen(context, offer.reopening);
            find_interrupt_flag(connection, context);
        }
        ffi::duckdb_disconnect(&mut connection);
        if let Some(set_error) = (*access).set_error.filter(|_| !registered) {
            set_error(info, c"skywatch cannot register its functions and settings".as_ptr());
        }
        registered
    }
}

/// Options are text, so that they are read by the same code as `.env`.
///
/// # Safety
/// `connection` must be open.
unsafe fn register_option(connection: ffi::duckdb_connection, name: &str, meaning: &str) -> bool {
    let (Ok(name), Ok(meaning)) = (CString::new(name), CString::new(meaning)) else { return false };
    // SAFETY: DuckDB copies what it is given, and each handle is destroyed once.
    unsafe {
        let mut option = ffi::duckdb_create_config_option();
        let mut text = ffi::duckdb_create_logical_type(ffi::DUCKDB_TYPE_DUCKDB_TYPE_VARCHAR);
        ffi::duckdb_config_option_set_name(option, name.as_ptr());
        ffi::duckdb_config_option_set_description(option, meaning.as_ptr());
        ffi::duckdb_config_option_set_type(option, text);
        let state = ffi::duckdb_register_config_option(connection, option);
        ffi::duckdb_destroy_logical_type(&mut text);
        ffi::duckdb_destroy_config_option(&mut option);
        state == ffi::DuckDBSuccess
    }
}
