//! Every parser in one program, since each would link RocksDB. `PARSER` says which to run.

#![no_main]

use std::sync::LazyLock;

use pdba::fuzz;

static PARSER: LazyLock<fn(&[u8])> = LazyLock::new(|| match std::env::var("PARSER").as_deref() {
    Ok("pdbi") => fuzz::pdbi,
    Ok("sds") => fuzz::sds,
    Ok("udr") => fuzz::udr,
    Ok("feed") => fuzz::feed,
    Ok("text") => fuzz::text,
    Ok("settings") => fuzz::settings,
    Ok("backup") => fuzz::backup,
    Ok("rows") => fuzz::rows,
    Ok("diameter") => fuzz::diameter,
    Ok("sip") => fuzz::sip,
    Ok("ss7") => fuzz::ss7,
    other => panic!("PARSER is {other:?}"),
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| PARSER(input));
