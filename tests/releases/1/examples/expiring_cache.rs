//! A cache in front of a slow service. Its entries outlast a restart, and expire by themselves.

use std::cell::Cell;
use std::path::Path;
use std::time::Duration;

use flashblox_kv::{Compression, Db, Error, Keyspace, KeyspaceOptions};

struct PageCache {
    pages: Keyspace,
}

impl PageCache {
    fn open(path: &Path) -> Result<Self, Error> {
        let options = KeyspaceOptions::new().compression(Compression::Lz4);
        Ok(Self { pages: Db::open(path)?.keyspace_with("pages", options)? })
    }

    /// The cached page, or else what `fetch` returns, which is then kept for `ttl`.
    fn get(
        &self,
        url: &str,
        ttl: Duration,
        fetch: impl FnOnce() -> Vec<u8>,
    ) -> Result<Vec<u8>, Error> {
        if let Some(page) = self.pages.get(url)? {
            return Ok(page.to_vec());
        }
        let page = fetch();
        // No sync: a page that a power cut loses is simply fetched again.
        self.pages.insert_with_ttl(url, &page, ttl)?;
        Ok(page)
    }

    /// Takes the same time however many pages there are under `prefix`.
    fn invalidate(&self, prefix: &str) -> Result<(), Error> {
        self.pages.remove_prefix(prefix)
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let folder = tempfile::tempdir()?;
    let path = folder.path().join("cache.blox");
    let (hour, moment) = (Duration::from_secs(3600), Duration::from_millis(20));

    let fetches = Cell::new(0);
    let request = |cache: &PageCache, url: &str, ttl| {
        println!("GET {url}");
        cache.get(url, ttl, || {
            println!("  fetched from the service");
            fetches.set(fetches.get() + 1);
            format!("<h1>{url}</h1>").into()
        })
    };

    let cache = PageCache::open(&path)?;
    request(&cache, "/docs/install", hour)?;
    request(&cache, "/prices", moment)?;

    println!("-- a restart, and a moment later");
    drop(cache);
    std::thread::sleep(2 * moment);
    let cache = PageCache::open(&path)?;
    assert_eq!(request(&cache, "/docs/install", hour)?, b"<h1>/docs/install</h1>");
    assert_eq!(fetches.get(), 2, "the page outlasted the restart");
    request(&cache, "/prices", moment)?;
    assert_eq!(fetches.get(), 3, "the prices had expired");

    println!("-- the docs are published anew");
    cache.invalidate("/docs/")?;
    request(&cache, "/docs/install", hour)?;
    assert_eq!(fetches.get(), 4);
    Ok(())
}
