//! Why something could not be had. "Does not exist" and "could not find out" are different faults.

use crate::atproto::datetime::Time;
use crate::host::descriptors;

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    #[error("{0}")]
    NotFound(String),
    /// With its status, such as `deleted`.
    #[error("the account is {0}")]
    AccountInactive(String),
    #[error("{0}")]
    Unsupported(String),
    /// A guard or a limit of ours.
    #[error("{0}")]
    Refused(String),
    #[error("{0}")]
    Failed(String),
    /// This machine has run out of descriptors, memory or disk space. It says nothing of the subject or its host.
    #[error("{0}")]
    Shortage(String),
    #[error("{host} limits requests until {until}")]
    Throttled { host: String, until: Time },
    /// An HTTP error that the caller may know the meaning of. Otherwise it counts as a failure.
    #[error("{host} answered HTTP {status}{detail}")]
    Answered { host: String, status: u16, name: String, detail: String },
}

impl Fault {
    /// The word for it in `hydration.state`.
    pub fn state(&self) -> &'static str {
        match self {
            Self::NotFound(_) => "not_found",
            Self::AccountInactive(_) => "account_inactive",
            Self::Unsupported(_) => "unsupported",
            Self::Refused(_) => "refused",
            Self::Failed(_) | Self::Shortage(_) | Self::Throttled { .. } | Self::Answered { .. } => "failed",
        }
    }

    pub fn is_transient(&self) -> bool {
        self.state() == "failed"
    }

    /// For a failed connection or lookup. One that found no descriptor left may blame the name that it looked up.
    pub(super) fn or_shortage(self) -> Self {
        let exhaustion = matches!(self, Self::Failed(_)).then(descriptors::exhaustion).flatten();
        exhaustion.map_or(self, |error| Self::Shortage(format!("cannot open a socket: {error}")))
    }

    /// The XRPC error's name, if the server gave one.
    pub fn name(&self) -> &str {
        if let Self::Answered { name, .. } = self { name } else { "" }
    }

    /// A server may quote what it was sent.
    pub fn without(self, secret: &str) -> Self {
        let quoted = format!("{secret:?}");
        match self {
            Self::Answered { host, status, name, detail } => Self::Answered {
                host,
                status,
                name,
                detail: detail.replace(secret, "<secret>").replace(&quoted[1..quoted.len() - 1], "<secret>"),
            },
            other => other,
        }
    }

    pub fn status(&self) -> Option<u16> {
        if let Self::Answered { status, .. } = self { Some(*status) } else { None }
    }
}

impl From<anyhow::Error> for Fault {
    fn from(error: anyhow::Error) -> Self {
        let is_shortage = error.chain().filter_map(|cause| cause.downcast_ref()).any(descriptors::is_shortage);
        if is_shortage { Self::Shortage(format!("{error:#}")) } else { Self::Failed(format!("{error:#}")) }
    }
}
