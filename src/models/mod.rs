//! Classifiers and embedders: training our own, running other people's, and keeping both in the database.

pub mod add;
mod calibration;
mod classifier;
mod description;
mod example;
mod explain;
mod folds;
mod hub;
mod logistic;
pub mod metrics;
mod model;
mod ngrams;
mod onnx;
mod service;
pub mod stored;
pub mod suspects;
pub mod train;

pub use description::{Description, Input, Kind, Medium, check_name};
pub use example::{Example, Split};
pub use explain::explain;
pub use model::{Model, find, load};
pub use stored::{has_learnt_from, require};
