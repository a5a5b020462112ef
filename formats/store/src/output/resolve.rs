//! Turns a path into the one place that it stands for.

use std::io;
use std::path::{Component, Path, PathBuf};

use crate::{IoContext, Result};

/// Linux gives up on a chain of symbolic links at this length too.
const MOST_LINKS: usize = 40;

/// The absolute form of `path`, without `..` or symbolic links. Its end need not exist: a missing
/// folder is taken as if it had been created, so `missing/../data` is `data`.
pub fn resolve(path: &Path) -> Result<PathBuf> {
    let mut resolved = PathBuf::new();
    std::path::absolute(path).and_then(|path| follow(&path, &mut resolved, &mut 0)).writing(path)?;
    Ok(resolved)
}

fn follow(path: &Path, resolved: &mut PathBuf, links: &mut usize) -> io::Result<()> {
    for component in path.components() {
        match component {
            Component::CurDir => {}
            Component::ParentDir => _ = resolved.pop(),
            Component::RootDir | Component::Prefix(_) => resolved.push(component),
            Component::Normal(name) => {
                resolved.push(name);
                if let Ok(target) = resolved.read_link() {
                    *links += 1;
                    if *links > MOST_LINKS {
                        return Err(io::Error::other("its symbolic links form a loop"));
                    }
                    resolved.pop();
                    follow(&target, resolved, links)?;
                }
            }
        }
    }
    Ok(())
}

/// The folder that holds `path`.
pub fn parent(path: &Path) -> &Path {
    path.parent().filter(|p| !p.as_os_str().is_empty()).unwrap_or(Path::new("."))
}
