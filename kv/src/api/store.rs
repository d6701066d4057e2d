//! What all handles to one open store share. The store closes when the last of them goes.

use std::sync::Arc;

use flashblox::{Claim, VirtualSsd};

use super::catalog::Catalog;
use crate::engine::{Background, Engine, Settings};
use crate::error::Result;

pub(super) struct Store {
    pub(super) engine: Arc<Engine>,
    pub(super) catalog: Catalog,
    background: Background,
    _claim: Claim,
}

impl Store {
    pub(super) fn open(ssd: VirtualSsd, settings: Settings) -> Result<Store> {
        let claim = ssd.claim()?;
        let engine = Arc::new(Engine::open(ssd, settings)?);
        let catalog = Catalog::load(&engine)?;
        let mut store = Store { engine, catalog, background: Background::default(), _claim: claim };
        store.background.start(&store.engine, settings.sync_interval)?;
        Ok(store)
    }

    pub(super) fn close(&mut self) -> Result<()> {
        if let Err(forked) = self.engine.check_process() {
            // The tasks exist only in the parent, and so the file is the parent's to close.
            std::mem::forget((std::mem::take(&mut self.background), self.engine.clone()));
            return Err(forked);
        }
        self.background.close(&self.engine)
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        if let Err(error) = self.close()
            && self.engine.check_process().is_ok()
        {
            tracing::error!(%error, "the store did not close cleanly");
        }
    }
}
