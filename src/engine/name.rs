//! The kinds of job.

use crate::words::words;

words!(
    /// A job goes by its function's name, without the prefix.
    Name, "job": Capture "capture", Watch "watch", OzoneSync "ozone_sync", Publish "publish", Serve "serve", Rules "rules",
    Hydrate "hydrate", Backfill "backfill", Recheck "recheck", Forget "forget", Act "act", Undo "undo",
    ImportLabels "import_labels", DeclareLabels "declare_labels", FindLabelers "find_labelers",
    Post "post", DeletePost "delete_post", SyncList "sync_list"
);

impl Name {
    /// Whether it runs once per database at a time.
    pub fn is_exclusive(self) -> bool {
        matches!(
            self,
            Self::Capture
                | Self::Watch
                | Self::OzoneSync
                | Self::Publish
                | Self::Serve
                | Self::Rules
                | Self::ImportLabels
        )
    }
}

impl std::fmt::Display for Name {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.as_str())
    }
}
