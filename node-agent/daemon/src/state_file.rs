//! A file of the state folder, with the version of its format.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::marker::PhantomData;
use std::path::PathBuf;

use anyhow::ensure;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Serialize};
use tracing::warn;

const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Envelope<T> {
    version: u32,
    content: T,
}

/// One file. No failure is fatal: the copy only matters after a restart at a bad moment.
pub struct StateFile<T> {
    path: PathBuf,
    /// What a failed write left to try again.
    unwritten: Option<Vec<u8>>,
    content: PhantomData<T>,
}

impl<T: Serialize + DeserializeOwned> StateFile<T> {
    pub fn new(path: PathBuf) -> Self {
        Self { path, unwritten: None, content: PhantomData }
    }

    pub fn load(&self) -> Option<T> {
        let bytes = match fs::read(&self.path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return None,
            other => other.map_err(anyhow::Error::from),
        };
        let content = bytes.and_then(|bytes| {
            let Envelope { version, content: IgnoredAny } = serde_json::from_slice(&bytes)?;
            ensure!(version == VERSION, "it has version {version}, and this release reads {VERSION}");
            Ok(serde_json::from_slice::<Envelope<T>>(&bytes)?.content)
        });
        content.inspect_err(|error| warn!(path = ?self.path, %error, "ignoring a saved file")).ok()
    }

    pub fn store(&mut self, content: &T) {
        let was_saved = self.is_saved();
        self.unwritten = serde_json::to_vec(&Envelope { version: VERSION, content }).ok();
        if let (Err(error), true) = (self.flush(), was_saved) {
            warn!(path = ?self.path, %error, "cannot save a file; will try again");
        }
    }

    /// Whether the file has what was last stored.
    pub fn is_saved(&self) -> bool {
        self.unwritten.is_none()
    }

    /// Repeats a write that failed, so that a state folder that was full does not keep stale policy.
    pub fn retry(&mut self) {
        // The failure has been logged once.
        let _ = self.flush();
    }

    fn flush(&mut self) -> io::Result<()> {
        let Some(bytes) = &self.unwritten else { return Ok(()) };
        let draft = self.path.with_extension("tmp");
        // Not synced: that could take seconds on a busy disk, and a copy that a power cut tore is only ignored.
        File::create(&draft)?.write_all(bytes)?;
        fs::rename(draft, &self.path)?;
        self.unwritten = None;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_only_a_whole_file_of_its_own_version() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("policy.json");
        let saved = StateFile::<u32>::new(path.clone());
        for (text, expected) in
            [(r#"{"version":1,"content":7}"#, Some(7)), (r#"{"version":2,"content":7}"#, None), (r#"{"vers"#, None)]
        {
            fs::write(&path, text).unwrap();
            assert_eq!(saved.load(), expected, "{text}");
        }
    }

    #[test]
    fn a_failed_write_is_made_up_for() {
        let folder = tempfile::tempdir().unwrap();
        let mut saved = StateFile::new(folder.path().join("state/policy.json"));
        saved.store(&7);
        fs::create_dir(folder.path().join("state")).unwrap();
        assert_eq!(saved.load(), None);
        saved.retry();
        assert_eq!(saved.load(), Some(7));
    }
}
