//! Generates the protobuf types and gRPC services, with no `protoc` to install.

use std::error::Error;
use std::fs;

use protox::prost_reflect::prost_types::field_descriptor_proto::Type;

/// The console and the command line speak the messages of these files as JSON.
const AS_JSON: [&str; 6] = ["admin", "catalog", "jobs", "operations", "rtdb", "udr"];
const SERDE: &str = "#[derive(serde::Serialize, serde::Deserialize)]";

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo:rerun-if-changed=proto");
    let mut files = Vec::new();
    for package in ["proto/pdba/v1", "proto/pdba/internal"] {
        for file in fs::read_dir(package)? {
            files.push(file?.path());
        }
    }
    files.sort();
    let descriptors = protox::compile(files, ["proto"])?;

    let mut builder = tonic_prost_build::configure().bytes(".");
    let names = AS_JSON.map(|name| format!("pdba/v1/{name}.proto"));
    let files = descriptors.file.iter().filter(|file| names.iter().any(|name| name == file.name()));
    for message in files.flat_map(|file| &file.message_type) {
        let path = format!(".pdba.v1.{}", message.name());
        builder = builder
            .type_attribute(&path, format!("{SERDE} #[serde(rename_all = \"snake_case\")]"))
            .message_attribute(&path, "#[serde(default)]");
        for field in message.field.iter().filter(|field| field.r#type() == Type::Bytes) {
            builder = builder.field_attribute(format!("{path}.{}", field.name()), "#[serde(skip)]");
        }
    }
    Ok(builder.compile_fds(descriptors)?)
}
