//! Compiles the eBPF programs. Without clang it leaves an empty object, and the agent does without them.

use std::error::Error;
use std::io::ErrorKind;
use std::path::PathBuf;
use std::process::Command;
use std::{env, fs};

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=bpf");
    println!("cargo::rerun-if-env-changed=CLANG");
    ["probe", "disks"].into_iter().try_for_each(compile)
}

fn compile(name: &str) -> Result<(), Box<dyn Error>> {
    let source = format!("bpf/{name}.c");
    let object = PathBuf::from(env::var("OUT_DIR")?).join(format!("{name}.o"));
    let target = if env::var("CARGO_CFG_TARGET_ENDIAN")? == "big" { "bpfeb" } else { "bpfel" };

    let compiled = Command::new(env::var_os("CLANG").unwrap_or_else(|| "clang".into()))
        .args(["-target", target, "-mcpu=v2", "-O2", "-fno-stack-protector", "-Wall", "-Wextra"])
        // The loader needs the type information that comes with -g.
        .args(["-g", "-fdebug-compilation-dir=.", "-c", &source, "-o"])
        .arg(&object)
        .output();
    match compiled {
        Ok(output) if output.status.success() => Ok(()),
        Ok(output) => {
            let errors = String::from_utf8_lossy(&output.stderr);
            Err(format!("cannot compile {source}; set CLANG to a clang with the BPF target: {errors}").into())
        }
        Err(error) if error.kind() == ErrorKind::NotFound => {
            println!("cargo::warning=clang was not found, so the agent will estimate costs from totals");
            // Build again once something is installed.
            for folder in env::split_paths(&env::var_os("PATH").unwrap_or_default()).filter(|path| path.is_dir()) {
                println!("cargo::rerun-if-changed={}", folder.display());
            }
            Ok(fs::write(object, [])?)
        }
        Err(error) => Err(error.into()),
    }
}
