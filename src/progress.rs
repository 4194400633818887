//! How far a long piece of work has got, in words, for whoever waits for it.

use crate::locks::lock;
use std::sync::{Arc, Mutex};

/// Its clones share one text.
#[derive(Debug, Clone, Default)]
pub struct Progress(Arc<Mutex<Option<String>>>);

impl Progress {
    pub fn set(&self, text: impl Into<String>) {
        *lock(&self.0) = Some(text.into());
    }

    pub fn clear(&self) {
        *lock(&self.0) = None;
    }

    pub fn get(&self) -> Option<String> {
        lock(&self.0).clone()
    }
}
