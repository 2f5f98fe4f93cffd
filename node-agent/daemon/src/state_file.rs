//! A file of the state folder, with the version of its format.

use std::fs;
use std::io::ErrorKind;
use std::marker::PhantomData;
use std::path::PathBuf;

use anyhow::ensure;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Serialize};
use tracing::warn;

use crate::saver::Saver;

const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Envelope<T> {
    version: u32,
    content: T,
}

/// One file. No failure is fatal: the copy only matters after a restart at a bad moment.
pub struct StateFile<T> {
    saver: Saver,
    content: PhantomData<T>,
}

impl<T: Serialize + DeserializeOwned> StateFile<T> {
    pub fn new(path: PathBuf) -> Self {
        Self { saver: Saver::new(path), content: PhantomData }
    }

    pub fn load(&self) -> Option<T> {
        let bytes = match fs::read(self.saver.path()) {
            Err(error) if error.kind() == ErrorKind::NotFound => return None,
            other => other.map_err(anyhow::Error::from),
        };
        let content = bytes.and_then(|bytes| {
            let Envelope { version, content: IgnoredAny } = serde_json::from_slice(&bytes)?;
            ensure!(version == VERSION, "it has version {version}, and this release reads {VERSION}");
            Ok(serde_json::from_slice::<Envelope<T>>(&bytes)?.content)
        });
        content.inspect_err(|error| warn!(path = ?self.saver.path(), %error, "ignoring a saved file")).ok()
    }

    /// Starts to save `content`, and returns at once.
    pub fn offer(&mut self, content: &T) {
        serde_json::to_vec(&Envelope { version: VERSION, content })
            .into_iter()
            .for_each(|bytes| self.saver.offer(bytes));
    }

    /// Saves `content`, and waits for that unless the folder is slow.
    pub fn store(&mut self, content: &T) {
        self.offer(content);
        self.saver.settle();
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
}
