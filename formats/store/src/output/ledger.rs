//! The record of what topicstream has written in a folder.
//!
//! It is a text file. The first line names the folder's kind and a random tag, which the names of all
//! temporary files carry. Each further line gives a file's name, length and checksum, and is on disk
//! before that file takes its name.

use std::fs::File;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};

use super::disk::{self, DiskFile};
use crate::digest::{Digest, open_input};
use crate::{Error, IoContext, Result};

pub const NAME: &str = ".topicstream";

pub struct Ledger {
    path: PathBuf,
    pub tag: String,
    entries: Vec<(String, Digest)>,
}

/// The kind and the tag in a ledger's first line.
fn parse_heading(text: &str) -> Option<(&str, &str)> {
    let (kind, tag) = text.lines().next()?.strip_prefix("topicstream ")?.rsplit_once(' ')?;
    (tag.len() == 16 && tag.bytes().all(|digit| digit.is_ascii_hexdigit())).then_some((kind, tag))
}

fn parse_entry(line: &str) -> Option<(String, Digest)> {
    let [name, bytes, crc32] = line.split(' ').collect::<Vec<_>>()[..] else { return None };
    Some((name.to_owned(), Digest { bytes: bytes.parse().ok()?, crc32: crc32.parse().ok()? }))
}

fn read_text(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    open_input(path)?.take(1 << 24).read_to_end(&mut bytes).reading(path)?;
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}

impl Ledger {
    /// The kind that the ledger of `folder` names, if it has one.
    pub fn kind_at(folder: &Path) -> Option<String> {
        Some(parse_heading(&read_text(&folder.join(NAME)).ok()?)?.0.to_owned())
    }

    /// Reads the ledger of `folder`, or starts one that lists the files `inherited`.
    pub fn open(
        folder: &Path,
        kind: &str,
        inherited: impl FnOnce() -> Vec<(String, Digest)>,
    ) -> Result<Self> {
        let path = folder.join(NAME);
        let text = if path.exists() { read_text(&path)? } else { String::new() };
        if path.is_symlink() && text.is_empty() {
            return Err(Error::foreign_file(&path));
        }
        if text.is_empty() {
            let ledger = Self { path, tag: disk::random_tag(), entries: inherited() };
            ledger.append(&format!("topicstream {kind} {}", ledger.tag), &ledger.entries)?;
            return Ok(ledger);
        }
        let tag = parse_heading(&text).ok_or_else(|| Error::foreign_file(&path))?.1.to_owned();
        Ok(Self { path, tag, entries: text.lines().skip(1).filter_map(parse_entry).collect() })
    }

    fn append(&self, heading: &str, entries: &[(String, Digest)]) -> Result<DiskFile> {
        // Each line starts with its line break, so one that a kill cut short spoils no other.
        let line = |(name, digest): &(String, Digest)| format!("\n{name} {} {}", digest.bytes, digest.crc32);
        let text = heading.to_owned() + &entries.iter().map(line).collect::<String>();
        let mut file =
            DiskFile(File::options().append(true).create(true).open(&self.path).writing(&self.path)?);
        file.write_all(text.as_bytes()).writing(&self.path)?;
        Ok(file)
    }

    /// Lists more files, durably.
    pub fn record(&mut self, mut entries: Vec<(String, Digest)>) -> Result<()> {
        entries.retain(|entry| !self.entries.contains(entry));
        if !entries.is_empty() {
            self.append("", &entries)?.sync().writing(&self.path)?;
            self.entries.extend(entries);
        }
        Ok(())
    }

    /// The digests that a file of this name has been written with.
    pub fn digests(&self, name: &str) -> Vec<Digest> {
        self.entries.iter().filter(|entry| entry.0 == name).map(|entry| entry.1).collect()
    }
}
