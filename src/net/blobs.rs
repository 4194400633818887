//! Downloads a whole blob into memory, and checks it against its CID.

use super::Urgency;
use super::{Fault, Pds};
use crate::atproto::cid::Cid;
use crate::atproto::syntax::Did;
use crate::cpu::compute;
use sha2::{Digest, Sha256};

impl Pds {
    /// The bytes of a blob of up to `limit` bytes, from its owner's PDS.
    pub async fn checked_blob(&self, did: &Did, cid: &Cid, limit: usize, urgency: Urgency) -> Result<Vec<u8>, Fault> {
        let (bytes, cid) = (self.blob(did, cid, urgency).await?.bytes(limit).await?, *cid);
        compute(urgency == Urgency::Now, move || check_blob(&cid, Sha256::new_with_prefix(&bytes)).map(|()| bytes))
            .await?
    }
}

/// Checks that the bytes that `hasher` has been given are those that `cid` names.
pub fn check_blob(cid: &Cid, hasher: Sha256) -> Result<(), Fault> {
    let is_match = cid.sha256() == Some(hasher.finalize().into());
    if is_match { Ok(()) } else { Err(Fault::Failed("the blob does not match its CID".into())) }
}
