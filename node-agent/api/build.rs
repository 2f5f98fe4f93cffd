//! Generates the gRPC code from every file under `proto/`. protox stands in for protoc.

use std::error::Error;
use std::fs;

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=proto");
    let mut files = Vec::new();
    for entry in fs::read_dir("proto")? {
        let path = entry?.path();
        if path.extension().is_some_and(|extension| extension == "proto") {
            files.push(path);
        }
    }
    files.sort();
    tonic_prost_build::configure().build_transport(false).compile_fds(protox::compile(files, ["proto"])?)?;
    Ok(())
}
