//! Handing the issuer's decrees to a running deployment.

use super::Trust;
use crate::facts::{Receipt, WriteError};
use crate::identity::{CertificateError, Decree, Line};
use crate::{Context, NodeId};

/// Why decrees were not proclaimed.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message describes its variant")]
pub enum ProclaimError {
    #[error("a node cannot spread its own revocation; give it to another")]
    OwnRevocation,
    #[error(transparent)]
    Refused(#[from] CertificateError),
    #[error(transparent)]
    Write(#[from] WriteError),
}

impl Trust {
    /// The line at which to [revoke](crate::identity::Issuer::revoke) a node: after all of its
    /// writes that this node has seen.
    ///
    /// For a node that is already revoked, it is the line that stands. With `keep_late`, it also
    /// takes in the writes that this node withholds for lying beyond that one.
    pub fn line(&self, node: NodeId, keep_late: bool) -> Line {
        self.0.facts.line(node, keep_late)
    }

    /// Carries out the issuer's decrees, and spreads them at `safety` priority.
    pub async fn proclaim(&self, decrees: &[Decree]) -> Result<Receipt, ProclaimError> {
        let (context, facts) = (&self.0.context, &self.0.facts);
        if decrees.iter().any(|decree| decree.revokes() == Some(context.id())) {
            return Err(ProclaimError::OwnRevocation);
        }
        decrees.iter().try_for_each(|decree| context.roster().obey(decree))?;
        Ok(facts.write_all(facts.unpublished(decrees)).await?)
    }
}

/// Warns of what the decrees so far leave for an operator to do.
pub(super) async fn watch_decrees(context: Context, has_sealed_links: bool) {
    let (roster, health) = (context.roster(), context.health());
    let review = || {
        if roster.decrees().iter().any(|decree| decree.revokes() == Some(context.id())) {
            health.warn("revoked", "", "this node is revoked: nothing that it writes is taken");
        }
        let epoch = roster.grant(context.id()).map_or(0, |grant| grant.epoch);
        if has_sealed_links && roster.revoked().len() > epoch.into() {
            let message = "a revoked node may still hold the radio key that this node uses; if \
                           this lasts, run `muster revoke` again";
            health.warn("radio-key-stale", "", message);
        } else {
            health.clear("radio-key-stale", "");
        }
    };
    roster.follow(review).await;
}
