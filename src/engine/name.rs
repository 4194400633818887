//! The kinds of job.

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Name {
    Capture,
    Watch,
    OzoneSync,
    Publish,
    Hydrate,
    Backfill,
    Recheck,
    Forget,
}

impl Name {
    pub const ALL: [Self; 8] = [
        Self::Capture,
        Self::Watch,
        Self::OzoneSync,
        Self::Publish,
        Self::Hydrate,
        Self::Backfill,
        Self::Recheck,
        Self::Forget,
    ];

    /// Its function's name, without the prefix.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Capture => "capture",
            Self::Watch => "watch",
            Self::OzoneSync => "ozone_sync",
            Self::Publish => "publish",
            Self::Hydrate => "hydrate",
            Self::Backfill => "backfill",
            Self::Recheck => "recheck",
            Self::Forget => "forget",
        }
    }

    /// Whether it runs once per database at a time.
    pub fn is_exclusive(self) -> bool {
        matches!(self, Self::Capture | Self::Watch | Self::OzoneSync | Self::Publish)
    }
}

impl std::fmt::Display for Name {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.as_str())
    }
}
