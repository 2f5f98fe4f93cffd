//! Compiles the eBPF program, and writes out its instructions and the symbols that they refer to.

use std::error::Error;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use object::read::elf::ElfFile64;
use object::{Endianness, Object, ObjectSection, ObjectSymbol, RelocationTarget};

const SOURCE: &str = "bpf/count.c";

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed={SOURCE}");
    println!("cargo::rerun-if-env-changed=CLANG");
    let out = PathBuf::from(env::var("OUT_DIR")?);
    let object = out.join("count.o");
    let target = if env::var("CARGO_CFG_TARGET_ENDIAN")? == "big" { "bpfeb" } else { "bpfel" };

    let compiled = Command::new(env::var_os("CLANG").unwrap_or_else(|| "clang".into()))
        .args(["-target", target, "-mcpu=v2", "-O2", "-fno-stack-protector", "-Wall", "-Wextra", "-c", SOURCE, "-o"])
        .arg(&object)
        .output();
    let program = match compiled {
        Ok(output) if output.status.success() => extract(&object)?,
        Ok(output) => {
            let errors = String::from_utf8_lossy(&output.stderr);
            return Err(format!("cannot compile {SOURCE}; set CLANG to a clang with the BPF target: {errors}").into());
        }
        Err(error) if error.kind() == ErrorKind::NotFound => {
            println!("cargo::warning=clang was not found, so the agent will estimate costs from totals");
            // Build again once something is installed.
            for folder in env::split_paths(&env::var_os("PATH").unwrap_or_default()).filter(|path| path.is_dir()) {
                println!("cargo::rerun-if-changed={}", folder.display());
            }
            "Program { code: &[], references: &[] }".to_owned()
        }
        Err(error) => return Err(error.into()),
    };
    Ok(fs::write(out.join("program.rs"), program)?)
}

fn extract(object: &Path) -> Result<String, Box<dyn Error>> {
    let bytes = fs::read(object)?;
    let elf = ElfFile64::<Endianness>::parse(bytes.as_slice())?;
    let section = elf.section_by_name("program").ok_or("the object has no program section")?;
    let mut references = Vec::new();
    for (offset, relocation) in section.relocations() {
        let RelocationTarget::Symbol(symbol) = relocation.target() else {
            return Err("a relocation names no symbol".into());
        };
        references.push((offset, elf.symbol_by_index(symbol)?.name()?));
    }
    Ok(format!("Program {{ code: &{:?}, references: &{references:?} }}", section.data()?))
}
