//! Config files, and flags whose values are keywords.

use std::path::Path;

use anyhow::{Context, anyhow};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use serde::de::DeserializeOwned;

use crate::values::Keyword;

/// One in TOML. `check` may complete what it has, or refuse it.
pub(super) fn read<T: DeserializeOwned>(
    path: &Path,
    check: impl FnOnce(&mut T) -> anyhow::Result<()>,
) -> anyhow::Result<T> {
    let read = || {
        let text = crate::text::decode_text(&std::fs::read(path)?)?;
        let mut file = toml::from_str(&text).map_err(|error| {
            let before = &text[..error.span().map_or(0, |span| span.start)];
            let number = before.matches('\n').count();
            let line = text.lines().nth(number).unwrap_or_default().trim();
            anyhow!("line {} ({line}): {}", number + 1, error.message().trim())
        })?;
        check(&mut file).map(|()| file)
    };
    read().with_context(|| format!("config file {}", path.display()))
}

pub(super) fn keyword<K: Keyword + Send + Sync>() -> impl TypedValueParser<Value = K> {
    PossibleValuesParser::new(K::WORDS).try_map(|word| K::from_option("value", &word))
}
