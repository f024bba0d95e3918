//! The XPath that picks an entity's root, or rows of it: `/usage/quota[@name='Q1' and cid='7']`.

use crate::models::udr::code::{Code, Result};
use crate::models::udr::records::schema::Declared;
use crate::proto::v1::profile::Row;

pub(crate) enum Path {
    /// None was given.
    Whole,
    Root,
    /// Those whose fields have these values.
    Rows(Vec<(String, String)>),
}

impl Path {
    /// Letter case counts.
    pub fn parse(text: &str, entity: &Declared) -> Result<Self> {
        if text.is_empty() {
            return Ok(Self::Whole);
        }
        Code::PathInOpaqueData.unless(!entity.rule.is_opaque, &entity.rule.name)?;
        let malformed = || Code::PathNotFound.because(text);
        let (steps, tests) = match text.split_once('[') {
            Some((steps, rest)) => (steps, Some(rest.strip_suffix(']').ok_or_else(malformed)?)),
            None => (text, None),
        };
        let steps = steps.strip_prefix('/').ok_or_else(malformed)?.trim_end().trim_end_matches('/');
        let (root, row) =
            steps.split_once('/').map_or((steps, None), |(root, row)| (root, Some(row)));
        let is_declared =
            root == entity.rule.root && (row.is_none() || row == entity.rule.row.as_deref());
        Code::RowNotDefined.unless(is_declared, text)?;
        if row.is_none() {
            return tests.map_or(Ok(Self::Root), |_| Err(malformed()));
        }
        let (mut rest, mut wanted) = (tests, Vec::new());
        while let Some(tests) = rest {
            let (label, value, more) = test(tests).ok_or_else(malformed)?;
            let (name, is_attribute) =
                label.strip_prefix('@').map_or((label, false), |name| (name, true));
            entity
                .fields
                .iter()
                .find(|it| it.name == name && it.is_attribute == is_attribute)
                .ok_or_else(malformed)?;
            wanted.push((name.into(), value.into()));
            rest = (!more.is_empty())
                .then(|| more.strip_prefix("and ").ok_or_else(malformed))
                .transpose()?;
        }
        Ok(Self::Rows(wanted))
    }
}

/// The label and the value of the first test, and what follows it.
fn test(text: &str) -> Option<(&str, &str, &str)> {
    let (label, rest) = text.split_once('=')?;
    let quote = rest.trim_start().chars().next().filter(|it| "'\"".contains(*it))?;
    let (value, rest) = rest.trim_start()[1..].split_once(quote)?;
    Some((label.trim(), value, rest.trim()))
}

/// The place of the one row that matches, if any does.
pub(crate) fn find(rows: &[Row], wanted: &[(String, String)]) -> Result<Option<usize>> {
    let has = |row: &Row, (name, value): &(String, String)| {
        row.fields.iter().any(|it| it.name == *name && it.value == *value)
    };
    let mut places =
        (0..rows.len()).filter(|place| wanted.iter().all(|test| has(&rows[*place], test)));
    let first = places.next();
    Code::MultipleRows.unless(places.next().is_none(), "")?;
    Ok(first)
}
