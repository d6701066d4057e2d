//! What a trace is played on.

use super::Request;
use crate::Error;

/// Logical pages that can be overwritten, which is what a trace expects.
pub(super) trait Disk: Send + Sync {
    fn page_bytes(&self) -> u64;

    fn pages(&self) -> u64;

    /// Returns once the request is done. Many tasks call it at once.
    fn serve(&self, request: &Request) -> Result<(), Error>;

    /// What the disk did besides serving requests.
    fn notes(&self) -> Vec<String> {
        Vec::new()
    }
}
