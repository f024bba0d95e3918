//! Tab completion of verbs, labels and keywords.

use rustyline::completion::Completer;
use rustyline::highlight::Highlighter;
use rustyline::hint::Hinter;
use rustyline::validate::Validator;
use rustyline::{Context, Helper};

use crate::models::{VERBS, Verb};

pub(super) struct Completion;

/// Where the word before the cursor starts, and what it could become.
fn complete(typed: &str) -> (usize, Vec<String>) {
    let start = typed.rfind(['(', ')', ',', ' ', '\t']).map_or(0, |separator| separator + 1);
    let (before, word) = typed.split_at(start);
    let request = before.rsplit(')').next().unwrap_or_default();
    let mut candidates: Vec<String> = match request.split_once('(') {
        None => VERBS.iter().map(|verb| format!("{}(", verb.name)).collect(),
        Some((verb, params)) => {
            match (Verb::named(verb.trim()), params.rsplit(',').next().unwrap_or_default().trim()) {
                (Some(verb), "") => {
                    verb.params().map(|param| format!("{} ", param.label)).collect()
                }
                (Some(verb), label) => verb
                    .param(label)
                    .into_iter()
                    .flat_map(|param| param.keywords())
                    .map(Into::into)
                    .collect(),
                (None, _) => Vec::new(),
            }
        }
    };
    candidates.retain(|candidate| candidate.to_lowercase().starts_with(&word.to_lowercase()));
    (start, candidates)
}

impl Completer for Completion {
    type Candidate = String;

    fn complete(
        &self,
        line: &str,
        cursor: usize,
        _: &Context,
    ) -> rustyline::Result<(usize, Vec<String>)> {
        Ok(complete(&line[..cursor]))
    }
}

impl Hinter for Completion {
    type Hint = String;
}

impl Highlighter for Completion {}
impl Validator for Completion {}
impl Helper for Completion {}

#[cfg(test)]
mod tests {
    use super::complete;

    #[test]
    fn completes_verbs_then_labels_then_keywords() {
        assert_eq!(complete("rtrv_e"), (0, vec!["rtrv_entity(".into(), "rtrv_eir(".into()]));
        assert_eq!(complete("ent_sub(dn 12345, r"), (18, vec!["rn ".into()]));
        assert_eq!(complete("status() ent_entity(type s"), (25, vec!["SP".into()]));
        assert_eq!(complete("nonsense(d").1, Vec::<String>::new());
    }
}
