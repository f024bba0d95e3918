//! What one command or row of a file does to the data.

use bytes::Bytes;

use crate::engine::store::NumberKey;
use crate::engine::txn::Draft;
use crate::front::settings::Settings;
use crate::front::{Command, Failure, Parsed};
use crate::models::epap::code::{Code, Detail, Refusal, Result};
use crate::models::epap::command::Write;
use crate::models::epap::records::{
    Block, Dn, DnBlock, Imsi, Record, Routing, RoutingFields, SingleDn, Subscriber,
};
use crate::models::epap::rules;
use crate::models::epap::wire::grammar::Verb;
use crate::models::epap::wire::request::Request;
use crate::models::epap::wire::{Dialect, Style, parse};

pub(super) enum Action {
    Write(Write),
    /// A row may name as its `nsdn` a DN that a later row makes, and may put its DN on an IMSI.
    EnterDn {
        dn: Dn,
        imsi: Option<Imsi>,
        routing: Routing,
    },
    /// A row may show a fragment that commands above it have already made.
    EnterOrShowBlock(DnBlock),
    /// The update if the record exists, and otherwise the action that makes it.
    Upsert(Box<(Write, Action)>),
}

/// Which program a file of commands or delimited text is taken to come from.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Source {
    Epap,
    OwnExport,
}

impl Action {
    pub fn of_file(self, source: Source) -> Self {
        match (self, source) {
            (Self::Write(Write::EnterDnBlock { block, force }), Source::Epap) => {
                Self::Write(Write::MigrateDnBlock { block, force })
            }
            (Self::Write(Write::UpdateDns { dns, fields }), Source::OwnExport) => {
                Self::Write(Write::AmendDns { dns, fields })
            }
            (action, _) => action,
        }
    }

    pub fn of_row(write: Write, imsi: Option<Imsi>) -> Self {
        match write {
            Write::EnterDns { dns, routing, .. } => Self::EnterDn { dn: dns[0], imsi, routing },
            write => Self::Write(write),
        }
    }

    /// The DN that it makes if that is missing, unless that is tied to another record than an entity.
    pub fn new_dn(&self) -> Option<SingleDn> {
        let (dn, routing) = match self {
            Self::Write(Write::EnterDns { dns, routing, .. }) if dns.len() == 1 => {
                (dns[0], routing)
            }
            Self::EnterDn { dn, imsi: None, routing } => (*dn, routing),
            Self::Upsert(both) => return both.1.new_dn(),
            _ => return None,
        };
        routing.nsdn.is_none().then_some(SingleDn { dn, imsi: None, routing: *routing })
    }

    /// The same for another DN, if it names one alone.
    pub fn for_dn(&self, dn: Dn) -> Option<Self> {
        Some(match self {
            Self::Write(Write::EnterDns { dns, routing, force }) if dns.len() == 1 => {
                Self::Write(Write::EnterDns { dns: vec![dn], routing: *routing, force: *force })
            }
            Self::EnterDn { imsi, routing, .. } => {
                Self::EnterDn { dn, imsi: *imsi, routing: *routing }
            }
            Self::Upsert(both) if let Write::UpdateDns { fields, .. } = both.0 => {
                let update = Write::UpdateDns { dns: vec![dn], fields };
                Self::Upsert(Box::new((update, both.1.for_dn(dn)?)))
            }
            _ => return None,
        })
    }

    fn run(&self, draft: &mut Draft, settings: &Settings) -> Result<Option<String>> {
        match self {
            Self::Write(write) => rules::execute(draft, settings, write).map(|()| None),
            Self::EnterDn { dn, imsi, routing } => {
                let missing = match routing.nsdn {
                    Some(nsdn) if SingleDn::find(draft, nsdn)?.is_none() => Some(nsdn),
                    _ => None,
                };
                let routing =
                    Routing { nsdn: routing.nsdn.filter(|_| missing.is_none()), ..*routing };
                enter_dn(draft, settings, *dn, *imsi, routing)?;
                Ok(missing.map(|nsdn| format!("upd_sub(dn {dn}, nsdn {nsdn})")))
            }
            Self::EnterOrShowBlock(row) => match DnBlock::find_exact(draft, row.span)? {
                Some(DnBlock { routing, within: Some(_), .. })
                    if [routing, routing.of_2007()].contains(&row.routing) =>
                {
                    Ok(None)
                }
                _ => Self::Write(Write::EnterDnBlock { block: row.clone(), force: false })
                    .run(draft, settings),
            },
            // An update finds that its record is missing before it changes anything.
            Self::Upsert(both) => match rules::execute(draft, settings, &both.0) {
                Err(Refusal { code: Code::NotFound, .. }) => both.1.run(draft, settings),
                Err(Refusal { code: Code::NoUpdates, .. }) => Ok(None),
                updated => updated.map(|()| None),
            },
        }
    }
}

fn enter_dn(
    draft: &mut Draft,
    settings: &Settings,
    dn: Dn,
    imsi: Option<Imsi>,
    routing: Routing,
) -> Result<()> {
    let Some(imsi) = imsi else {
        return rules::execute(
            draft,
            settings,
            &Write::EnterDns { dns: vec![dn], routing, force: false },
        );
    };
    let subscriber =
        Subscriber::find(draft, imsi)?.ok_or(Code::NotFound.with(Detail::Imsi(imsi)))?;
    let Routing { sp, rn, .. } = subscriber.routing;
    if routing.sp.or(routing.rn).is_some() && (routing.sp, routing.rn) != (sp, rn) {
        return Err(Code::Conflict.with(Detail::Imsi(imsi)));
    }
    let routing = Routing { sp, rn, ..routing };
    if SingleDn::find(draft, dn)?.is_some_and(|old| old.routing != routing) {
        return Err(Code::Conflict.with(Detail::Dn(dn)));
    }
    rules::execute(draft, settings, &Write::EnterImsi { imsi, dns: vec![dn], sp, force: false })?;
    let fields = RoutingFields::between(subscriber.routing, routing);
    rules::execute(draft, settings, &Write::AmendDns { dns: vec![dn], fields })
}

pub(super) fn key_of(dn: Dn) -> NumberKey {
    let [table] = SingleDn::TABLE.start();
    let mut key = [table; size_of::<NumberKey>()];
    key[1..].copy_from_slice(&dn.bits().to_be_bytes());
    key
}

pub(super) struct Styled(pub Action, pub Style);

impl Command for Styled {
    fn execute(
        &self,
        draft: &mut Draft,
        settings: &Settings,
    ) -> std::result::Result<Option<String>, Failure> {
        self.0.run(draft, settings).map_err(|refusal| failure(&refusal, self.1))
    }

    fn new_row(&self) -> Option<(NumberKey, Bytes)> {
        self.0.new_dn().map(|record| (key_of(record.dn), record.encode().into()))
    }

    fn repeat(&self, draft: &mut Draft, settings: &Settings, keys: &[NumberKey]) -> Option<()> {
        let dns = keys.iter().map(|key| Dn::from_key(key).ok()).collect::<Option<Vec<_>>>()?;
        rules::repeat_entry(draft, settings, self.0.new_dn()?.routing, &dns).ok()
    }
}

pub(super) fn failure(refusal: &Refusal, style: Style) -> Failure {
    let field = match refusal.detail {
        Detail::Param(label) | Detail::CheckDigit(label, _) => label,
        Detail::Entity(kind) => kind.label(),
        _ => "",
    };
    Failure { field, ..Failure::new(refusal.code, style.refusal(refusal).data) }
}

pub(crate) fn failure_in_full(refusal: &Refusal) -> Failure {
    failure(refusal, Style::plain(Dialect::Full))
}

pub(crate) fn command_of(write: Write) -> Box<dyn Command> {
    Box::new(Styled(Action::Write(write), Style::plain(Dialect::Full)))
}

pub(super) fn too_long() -> Failure {
    let detail = Detail::Syntax { reason: "Line too long", location: None };
    failure(&Code::ParseFailed.with(detail), Style::plain(Dialect::Epap))
}

pub(super) fn parsed(action: Result<Action>, style: Style) -> Parsed {
    match action {
        Ok(action) => Ok(Box::new(Styled(action, style))),
        Err(refusal) => Err(failure(&refusal, style)),
    }
}

pub(super) fn write_of(request: Request) -> Result<Write> {
    match request {
        Request::Write { write, .. } => Ok(write),
        _ => Err(Code::BadImportCommand.because("a file takes only ent_, upd_ and dlt_ commands")),
    }
}

/// The write that a verb makes of labelled cells. Empty ones are left out.
pub(super) fn write_from<'a>(
    verb: &str,
    cells: impl IntoIterator<Item = (&'a str, &'a str)>,
    style: Style,
) -> Result<Write> {
    let verb = Verb::named(verb).expect("rows are read with known verbs");
    let param = |(label, text)| (verb.param(label).expect("columns are parameters"), text);
    let params = Vec::from_iter(cells.into_iter().filter(|(_, text)| !text.is_empty()).map(param));
    parse::build(verb, &params, style).and_then(write_of)
}

struct Nesting(Box<dyn Command>);

impl Command for Nesting {
    fn execute(
        &self,
        draft: &mut Draft,
        settings: &Settings,
    ) -> std::result::Result<Option<String>, Failure> {
        self.0.execute(draft, &Settings { self_healing: true, ..settings.clone() })
    }
}

/// The command as if `self_healing` were on.
pub(super) fn nesting(command: Box<dyn Command>) -> Box<dyn Command> {
    Box::new(Nesting(command))
}
