//! What a classifier learns from.

use crate::words::words;

words!(
    /// The part of the examples that one belongs to.
    Split, "split": Train "train", Validation "validation", Test "test"
);

/// A text or an image, and whether it has the label.
#[derive(Debug, Clone)]
pub struct Example {
    /// `md5_number_lower` of the text or of the image's CID, by which a backtest knows it.
    pub key: u64,
    /// Only where it is asked for, since it is as large as the text.
    pub subject: Option<Box<str>>,
    pub text: Box<str>,
    /// Empty unless the classifier is trained on embeddings.
    pub embedding: Box<[f32]>,
    pub is_positive: bool,
    pub split: Split,
    /// The same for examples that must not be held out from each other.
    pub cluster: u32,
}
