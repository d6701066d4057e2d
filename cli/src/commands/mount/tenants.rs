//! Which virtual SSD is served on which directory.

use std::path::{self, Path, PathBuf};

use flashblox_kv::DEFAULT_VIRTUAL_SSD;

use crate::failure::{Failure, Outcome};

/// A store needs ten erase blocks, and keeps most of those free.
const MIN_QUOTA_BYTES: u64 = 8 << 20;

#[derive(clap::Args)]
pub(super) struct TenantArgs {
    /// Where to mount it
    #[arg(value_name = "DIR", required_unless_present = "tenant", value_hint = clap::ValueHint::DirPath)]
    directory: Option<PathBuf>,

    /// Which store to serve on DIR, in a file that holds several
    #[arg(long, value_name = "NAME", requires = "directory")]
    virtual_ssd: Option<String>,

    /// Also serve the virtual SSD of this name, on its own directory; may be repeated
    #[arg(long, value_name = "NAME=DIR", value_parser = parse_tenant)]
    tenant: Vec<(String, PathBuf)>,

    /// The quota of each new virtual SSD, or of the named one; may be repeated
    #[arg(long, value_name = "[NAME=]MIB", value_parser = parse_quota)]
    capacity_mib: Vec<(Option<String>, u64)>,
}

pub(super) struct Tenant {
    pub(super) name: String,
    pub(super) directory: PathBuf,
    pub(super) quota_bytes: Option<u64>,
}

impl TenantArgs {
    pub(super) fn list(&self, store: &Path) -> Outcome<Vec<Tenant>> {
        let name = self.virtual_ssd.as_deref().unwrap_or(DEFAULT_VIRTUAL_SSD);
        let first = self.directory.clone().map(|directory| (name.to_owned(), directory));
        let mut tenants: Vec<Tenant> = Vec::new();
        for (name, directory) in first.into_iter().chain(self.tenant.iter().cloned()) {
            if tenants.iter().any(|other| other.name == name) {
                return Err(Failure::usage(format_args!("{name:?} is named twice")));
            }
            check_not_hidden(store, &directory)?;
            for other in &tenants {
                check_not_hidden(&other.directory, &directory)?;
                check_not_hidden(&directory, &other.directory)?;
            }
            let quota_bytes = self.quota_of(Some(&name)).or(self.quota_of(None));
            tenants.push(Tenant { name, directory, quota_bytes });
        }
        let mut named = self.capacity_mib.iter().filter_map(|(name, _)| name.as_ref());
        match named.find(|&name| tenants.iter().all(|tenant| tenant.name != *name)) {
            Some(name) => {
                Err(Failure::usage(format_args!("--capacity-mib: {name:?} is not served")))
            }
            None => Ok(tenants),
        }
    }

    fn quota_of(&self, tenant: Option<&str>) -> Option<u64> {
        self.capacity_mib
            .iter()
            .rfind(|(name, _)| name.as_deref() == tenant)
            .map(|&(_, bytes)| bytes)
    }
}

pub(super) fn check_not_hidden(path: &Path, directory: &Path) -> Outcome {
    let resolved = |path: &Path| {
        let path = path::absolute(path).ok()?;
        let in_parent = || Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?));
        path.canonicalize().ok().or_else(in_parent)
    };
    match resolved(path).zip(resolved(directory)) {
        Some((inner, outer)) if inner.starts_with(&outer) => Err(Failure::usage(format_args!(
            "a mount on {} would hide {}",
            directory.display(),
            path.display()
        ))),
        _ => Ok(()),
    }
}

fn parse_tenant(text: &str) -> Result<(String, PathBuf), &'static str> {
    let parts = text.split_once('=').filter(|(name, path)| !name.is_empty() && !path.is_empty());
    parts.map(|(name, path)| (name.into(), path.into())).ok_or("expected a name, = and a directory")
}

fn parse_quota(text: &str) -> Result<(Option<String>, u64), String> {
    let (name, mib) = text.rsplit_once('=').map_or((None, text), |(name, mib)| (Some(name), mib));
    let bytes = mib.trim().parse::<u64>().ok().and_then(|mib| mib.checked_mul(1 << 20));
    match bytes.filter(|&bytes| bytes >= MIN_QUOTA_BYTES) {
        Some(bytes) => Ok((name.map(Into::into), bytes)),
        None => Err(format!("expected a whole number of MiB, {} or more", MIN_QUOTA_BYTES >> 20)),
    }
}
