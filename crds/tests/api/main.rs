//! The API as its users meet it: files in, objects and errors out.

mod files;
mod frozen;
mod generated;
mod properties;
mod rules;

use std::path::{Path, PathBuf};

use iorm_crds::manifest::{self, Manifest, Parsed};

fn path(relative: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(relative)
}

fn read(relative: &str) -> String {
    std::fs::read_to_string(path(relative)).unwrap_or_else(|error| panic!("{relative}: {error}"))
}

fn parse(text: impl AsRef<[u8]>) -> Parsed {
    manifest::parse("a.yaml", text.as_ref())
}

#[track_caller]
fn clean(text: impl AsRef<[u8]>) -> Vec<Manifest> {
    let parsed = parse(text);
    assert_eq!(parsed.errors, []);
    parsed.manifests
}

fn tenant(name: &str, spec: &str) -> String {
    format!("apiVersion: iorm.io/v1alpha1\nkind: StorageTenant\nmetadata: {{name: {name}}}\nspec: {spec}\n")
}

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}
