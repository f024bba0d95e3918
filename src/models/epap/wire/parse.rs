//! From a request's text to a typed command.

use super::grammar::{DN, Verb};
use super::param::{Param, Value};
use super::request::{Args, Request};
use super::{Style, syntax};
use crate::models::epap::code::Result;
use crate::models::epap::records::Dn;

/// The request's `iid`, which even a refusal carries, and what it asks for.
pub(crate) fn with_iid(text: &str, style: Style) -> (Option<u32>, Result<Request>) {
    (syntax::find_iid(text), request(text, style))
}

/// What ends the replies from a `connect` on, which even its refusal must heed.
pub(crate) fn terminator(text: &str) -> Option<u8> {
    syntax::has_verb(text, "connect").then(|| match syntax::find_value(text, "endchar") {
        Some(word) if word.eq_ignore_ascii_case("newline") => b'\n',
        _ => 0,
    })
}

pub(crate) fn request(text: &str, style: Style) -> Result<Request> {
    let (verb, params) = syntax::parse(text, style.dialect)?;
    build(verb, &params, style)
}

/// The value of a parameter `dn`.
pub(crate) fn dn(text: &str, style: Style) -> Option<Dn> {
    if let Ok(Value::Dn(dn)) = DN.read(text, style) { Some(dn) } else { None }
}

/// The request that a verb makes with these values.
pub(crate) fn build(
    verb: &Verb,
    params: &[(&'static Param, &str)],
    style: Style,
) -> Result<Request> {
    let mut args = Args::read(params, style)?;
    let request = (verb.build)(&mut args)?;
    args.finish().map(|()| request)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::sample::{Index, select};
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::models::epap::wire::Dialect;
    use crate::models::epap::wire::grammar::VERBS;
    use crate::values::{Keyword, Number};

    /// Near enough to a request to reach every stage of the parser.
    fn near_request() -> impl Strategy<Value = String> {
        let value = prop_oneof![
            4 => "#?[0-9a-f]{1,16}",
            2 => "[0-9]{1,2}",
            1 => "[0-9]{14,15}",
            1 => "(s-)?[0-9]{1,6}(-[0-9]{0,3}){0,3}",
            2 => select(&["none", "all", "yes", "SP", "RN", "natl", "block", "count"][..]).prop_map(String::from),
            1 => "\\PC{0,16}",
        ];
        (0..VERBS.len(), vec((any::<Index>(), value), 0..5)).prop_map(|(verb, params)| {
            let labels: Vec<_> = VERBS[verb].params().map(|param| param.label).collect();
            let params: Vec<_> = params
                .iter()
                .map(|(label, value)| format!("{} {value}", label.get(&labels)))
                .collect();
            format!("{}({})", VERBS[verb].name, params.join(", "))
        })
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 20_000,
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn any_text_parses_or_gets_a_printable_refusal(
            text in prop_oneof![8 => near_request(), 1 => ".*"],
            cut in proptest::option::weighted(0.2, any::<Index>()),
            prefix in proptest::option::of("[0-9]{1,15}"),
            dialect in select(Dialect::ALL),
        ) {
            let text = cut.map_or(&*text, |cut| &text[..text.floor_char_boundary(cut.index(text.len() + 1))]);
            let dn_prefix = prefix.and_then(|prefix| Number::parse(&prefix));
            let style = Style { dn_prefix, ..Style::plain(dialect) };
            if let (iid, Err(refusal)) = with_iid(text, style) {
                let mut reply = String::new();
                style.refusal(&refusal).render("rsp", iid, &mut reply);
                prop_assert!([1004, 1012, 1019, 1023, 1037].contains(&(refusal.code as u32)), "{}", reply);
                prop_assert!(reply.bytes().all(|byte| (32..127).contains(&byte)), "{}", reply);
            }
        }
    }

    #[test]
    fn idletimeout_is_in_minutes() {
        let Ok(Request::Connect(options)) = with_iid("connect(idletimeout 2)", Style::default()).1
        else {
            panic!()
        };
        assert_eq!(options.idle_timeout, Some(Duration::from_secs(120)));
    }
}
