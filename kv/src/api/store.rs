//! What all handles to one open store share. The store closes when the last of them goes.

use std::sync::Arc;

use flashblox::{Claim, Lock, VirtualSsd};

use super::catalog::Catalog;
use crate::engine::{Background, Engine, Follower, Settings};
use crate::error::Result;
use crate::key::Span;

pub(super) struct Store {
    pub(super) engine: Arc<Engine>,
    pub(super) catalog: Catalog,
    background: Background,
    follower: Option<Lock<Follower>>,
    _claim: Claim,
}

impl Store {
    pub(super) fn open(ssd: VirtualSsd, settings: Settings) -> Result<Store> {
        let (claim, mut follower) = (ssd.claim()?, ssd.is_follower().then(Follower::default));
        let engine = Arc::new(Engine::open(ssd, settings)?);
        follower.iter_mut().try_for_each(|follower| follower.refresh(&engine))?;
        let follower = follower.map(Lock::new);
        let catalog = Catalog::load(&engine)?;
        let mut store =
            Store { engine, catalog, background: Background::default(), follower, _claim: claim };
        store.background.start(&store.engine, settings.sync_interval)?;
        Ok(store)
    }

    pub(super) fn refresh(&self) -> Result<()> {
        let engine = &self.engine;
        engine.check_process()?;
        let Some(mut follower) = self.follower.as_ref().map(Lock::lock) else { return Ok(()) };
        let before = engine.read_view().sequence();
        // A refresh that fails may still have got further.
        let outcome = follower.refresh(engine).and(self.catalog.reload(engine));
        if engine.read_view().sequence() != before {
            engine.watchers.announce_ingest(&[Span::everything()], follower);
        }
        outcome
    }

    pub(super) fn close(&mut self) -> Result<()> {
        if let Err(forked) = self.engine.check_process() {
            // The tasks exist only in the parent, and so the file is the parent's to close.
            std::mem::forget((std::mem::take(&mut self.background), self.engine.clone()));
            return Err(forked);
        }
        if self.follower.is_some() {
            self.engine.context.space().ssd.unpin_all_blocks()?;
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
