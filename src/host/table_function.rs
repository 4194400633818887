//! Turns a plain Rust function, arguments in and rows out, into a DuckDB table function.

pub use super::cell::{Cell, Row, Type};

use super::caller::Caller;
use super::cell::write;
use super::definition::Definition;
use super::lifetime::Guest;
use super::workers::Hold;
use crate::failure::{contain, in_words};
use crate::locks::lock;
use anyhow::{Result, ensure};
use duckdb::core::{DataChunkHandle, LogicalTypeId};
use duckdb::vtab::{BindInfo, Value};
use libduckdb_sys::v1 as ffi;
use std::collections::HashMap;
use std::ffi::{CString, c_void};
use std::sync::{Arc, Mutex};
use std::thread::{self, ThreadId};

const ROWS_PER_CHUNK: usize = 2048;
const BYTES_PER_CHUNK: usize = 8 << 20;

/// An argument as text: one item, or a list's items without its NULLs.
#[derive(Debug, Clone)]
pub enum Argument {
    Null,
    One(String),
    List(Vec<String>),
}

/// What the caller passed, and the settings of its connection.
#[derive(Debug, Default, Clone)]
pub struct Call {
    pub positional: Option<Argument>,
    /// The next unnamed argument, for a function that takes two.
    pub second: Option<Argument>,
    /// NULL counts as not given.
    pub named: HashMap<&'static str, Argument>,
    /// The named arguments that were given as NULL.
    pub nulls: Vec<&'static str>,
    pub options: HashMap<String, String>,
    caller: Caller,
}

pub type Rows = Box<dyn Iterator<Item = Result<Row>> + Send>;

pub trait TableFunction: 'static {
    type State: Guest;
    const NAME: &'static str;
    /// The numbers of positional arguments that it takes, up to two, with the usual one first.
    const ARITIES: &'static [usize];
    const NAMED: &'static [(&'static str, Type)];
    const COLUMNS: &'static [(&'static str, Type)];

    /// Whether it may run for long.
    const WAITS: bool = false;

    fn columns(_: &Call) -> &'static [(&'static str, Type)] {
        Self::COLUMNS
    }

    /// A function implements either this or `stream`.
    fn run(state: &Arc<Self::State>, call: &Call) -> Result<Vec<Row>> {
        Self::stream(state, call)?.collect()
    }

    /// For rows that are too many to hold.
    fn stream(state: &Arc<Self::State>, call: &Call) -> Result<Rows> {
        Ok(Box::new(Self::run(state, call)?.into_iter().map(Ok)))
    }
}

/// `options` names the connection's settings that each call should be given.
pub fn define<F: TableFunction>(state: &Arc<F::State>, options: &[String]) -> Vec<Definition> {
    let define = |arity: usize| {
        let extra: Extra<F> = (Arc::clone(state), options.to_vec());
        let definition = Definition::new(F::NAME, arity, F::NAMED);
        // SAFETY: the handle is live, and each callback casts the pointers back to the types given here.
        unsafe {
            ffi::duckdb_table_function_set_extra_info(definition.raw(), boxed(extra), Some(free::<Extra<F>>));
            ffi::duckdb_table_function_set_bind(definition.raw(), Some(bind::<F>));
            ffi::duckdb_table_function_set_init(definition.raw(), Some(init::<F>));
            ffi::duckdb_table_function_set_function(definition.raw(), Some(scan::<F>));
        }
        definition
    };
    let any_arity = (F::ARITIES.len() > 1).then(|| define(0).with_any_arity()).flatten();
    any_arity.map_or_else(|| F::ARITIES.iter().copied().map(define).collect(), |definition| vec![definition])
}

type Extra<F> = (Arc<<F as TableFunction>::State>, Vec<String>);
/// With the thread that bound the call, which is the client's own.
type Bound<F> = (Arc<<F as TableFunction>::State>, Call, ThreadId, Option<Arc<Hold>>);
/// The rows that are still to be returned, once the function has run.
type Pending = Mutex<Option<Rows>>;

fn boxed<T>(value: T) -> *mut c_void {
    Box::into_raw(Box::new(value)).cast()
}

unsafe extern "C" fn free<T>(pointer: *mut c_void) {
    // SAFETY: the pointer came from `boxed::<T>`, and DuckDB frees it once.
    let value = unsafe { Box::from_raw(pointer.cast::<T>()) };
    let _ = contain(|| {
        drop(value);
        Ok(())
    });
}

fn message<F: TableFunction>(error: &anyhow::Error) -> CString {
    CString::new(format!("{}: {}", F::NAME, in_words(error)).replace('\0', " ")).unwrap_or_default()
}

/// Binding also happens for `EXPLAIN` and `PREPARE`, so it starts and writes nothing.
unsafe extern "C" fn bind<F: TableFunction>(raw: ffi::duckdb_bind_info) {
    let info = BindInfo::from(raw);
    // SAFETY: `define` stored an `Extra<F>`, which DuckDB keeps as long as the function.
    let (state, options) = unsafe { &*info.get_extra_info::<Extra<F>>() };
    // SAFETY: `raw` is live, and the context is destroyed once.
    let caller = unsafe {
        let mut context = std::ptr::null_mut();
        ffi::duckdb_table_function_get_client_context(raw, &mut context);
        Caller::of(context)
    };
    let read = || {
        let (count, takes_two) = (info.get_parameter_count(), F::ARITIES.contains(&2));
        ensure!(count <= 2 || !takes_two, "it takes two unnamed arguments; pass the others by name");
        ensure!(
            count <= 1 || takes_two,
            "it takes one unnamed argument; pass several as a list, and the others by name"
        );
        let given = |value: Option<Value>| value.filter(|value| !value.is_null());
        for (name, _) in F::NAMED.iter().filter(|(_, kind)| *kind == Type::Sql) {
            ensure!(
                given(info.get_named_parameter(name))
                    .is_none_or(|value| value.logical_type_id() == LogicalTypeId::Varchar),
                "{name} must be in quotes, as in {name} := $$ … $$, or DuckDB works it out once, on the spot"
            );
        }
        let named = F::NAMED.iter().filter_map(|(name, kind)| {
            let value = given(info.get_named_parameter(name))?;
            // SAFETY: `raw` is live, and the argument was given.
            let nested = || Argument::One(unsafe { super::nested::named(raw, name) });
            Some((*name, if *kind == Type::Nested { nested() } else { argument(&value) }))
        });
        let options =
            options.iter().filter_map(|name| Some((name.clone(), given(info.get_config_option(name))?.to_string())));
        let positional = (count >= 1).then(|| argument(&info.get_parameter(0)));
        let second = (count == 2).then(|| argument(&info.get_parameter(1)));
        let is_null = |name: &&str| info.get_named_parameter(name).is_some_and(|value| value.is_null());
        let nulls = F::NAMED.iter().map(|(name, _)| *name).filter(is_null).collect();
        let call = Call { positional, second, named: named.collect(), nulls, options: options.collect(), caller };
        for (name, kind) in F::columns(&call) {
            info.add_result_column(name, kind.logical());
        }
        let hold = F::WAITS.then(|| Hold::for_call(state.pool())).flatten();
        Ok((Arc::clone(state), call, thread::current().id(), hold))
    };
    // SAFETY: `raw` is live for the length of the callback.
    unsafe {
        match contain(read) {
            Ok(bound) => info.set_bind_data(boxed::<Bound<F>>(bound), Some(free::<Bound<F>>)),
            Err(error) => ffi::duckdb_bind_set_error(raw, message::<F>(&error).as_ptr()),
        }
    }
}

/// The function runs here if this is the client's thread (see `Hold`), and otherwise in `scan`.
unsafe extern "C" fn init<F: TableFunction>(info: ffi::duckdb_init_info) {
    // SAFETY: `bind` stored it, and DuckDB keeps it while the query runs.
    let (state, call, client, hold) = unsafe { &*ffi::duckdb_init_get_bind_data(info).cast::<Bound<F>>() };
    let rows = contain(|| {
        hold.iter().for_each(|hold| hold.release());
        (thread::current().id() == *client).then(|| run::<F>(state, call)).transpose()
    });
    // SAFETY: `info` is live for the length of the callback.
    unsafe {
        match rows {
            Ok(rows) => ffi::duckdb_init_set_init_data(info, boxed(Pending::new(rows)), Some(free::<Pending>)),
            Err(error) => ffi::duckdb_init_set_error(info, message::<F>(&error).as_ptr()),
        }
    }
}

fn run<F: TableFunction>(state: &Arc<F::State>, call: &Call) -> Result<Rows> {
    state.before_call();
    // SAFETY: this runs within a query of the connection that bound the call.
    unsafe { call.caller.serve(|| F::stream(state, call)) }
}

unsafe extern "C" fn scan<F: TableFunction>(info: ffi::duckdb_function_info, output: ffi::duckdb_data_chunk) {
    // SAFETY: `bind` and `init` stored these, and DuckDB keeps them while the query runs.
    let ((state, call, ..), pending) = unsafe {
        (
            &*ffi::duckdb_function_get_bind_data(info).cast::<Bound<F>>(),
            &*ffi::duckdb_function_get_init_data(info).cast::<Pending>(),
        )
    };
    let next_rows = || {
        let mut pending = lock(pending);
        let rows = match &mut *pending {
            Some(rows) => rows,
            None => pending.insert(run::<F>(state, call)?),
        };
        let (rows, columns) = (next_chunk(rows)?, F::columns(call));
        let chunk = DataChunkHandle::new(&columns.iter().map(|(_, kind)| kind.logical()).collect::<Vec<_>>());
        for (column, (name, kind)) in columns.iter().enumerate() {
            // SAFETY: both chunks have this column.
            let [mut own, theirs] = [chunk.get_ptr(), output]
                .map(|chunk| unsafe { ffi::duckdb_data_chunk_get_vector(chunk, column as u64) });
            for (index, row) in rows.iter().enumerate() {
                ensure!(
                    write(&mut own, *kind, index, &row[column]),
                    "internal error: {name} got a value of another type"
                );
            }
            // SAFETY: the output shares the buffers once it refers to them.
            unsafe { ffi::duckdb_vector_reference_vector(theirs, own) };
        }
        Ok(rows.len() as u64)
    };
    // SAFETY: both handles are live for the length of the callback.
    unsafe {
        match contain(next_rows) {
            Ok(count) => ffi::duckdb_data_chunk_set_size(output, count),
            Err(error) => ffi::duckdb_function_set_error(info, message::<F>(&error).as_ptr()),
        }
    }
}

fn next_chunk(rows: &mut Rows) -> Result<Vec<Row>> {
    let (mut chunk, mut bytes) = (Vec::new(), 0);
    while chunk.len() < ROWS_PER_CHUNK
        && bytes < BYTES_PER_CHUNK
        && let Some(row) = rows.next().transpose()?
    {
        bytes += row.iter().map(|cell| if let Cell::Text(text) = cell { text.len() } else { 0 }).sum::<usize>();
        chunk.push(row);
    }
    Ok(chunk)
}

fn argument(value: &Value) -> Argument {
    match value.to_list() {
        Some(items) => Argument::List(items.iter().filter(|item| !item.is_null()).map(Value::to_string).collect()),
        None if value.is_null() => Argument::Null,
        None => Argument::One(value.to_string()),
    }
}
