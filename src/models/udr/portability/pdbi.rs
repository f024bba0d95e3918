//! Putting a PDBI command together, and running it.

use crate::engine::txn::Draft;
use crate::front::Parsed;
use crate::front::settings::Settings;
use crate::models::epap;
use crate::models::udr::code::{Code, Result};

const NONE: &str = "none";

/// The parameters of a PDBI command.
#[derive(Clone, Default)]
pub(super) struct Params(Vec<(&'static str, String)>);

impl Params {
    pub fn of(label: &'static str, value: &str) -> Result<Self> {
        let mut params = Self::default();
        params.add(label, value).map(|()| params)
    }

    /// An empty value is PDBI's `none`.
    pub fn add(&mut self, label: &'static str, value: &str) -> Result<()> {
        let is_one_value =
            !value.contains(['(', ')', ',', ' ', '\t']) && !value.eq_ignore_ascii_case(NONE);
        Code::FieldValueNotValid.unless(
            is_one_value,
            format_args!(
                "PDBI's {label} has no space, comma or paren, and is not {NONE}: {value:?}"
            ),
        )?;
        self.0.push((label, if value.is_empty() { NONE } else { value }.into()));
        Ok(())
    }

    pub fn get(&self, label: &str) -> Option<&str> {
        let found = self.0.iter().find(|(own, value)| *own == label && value != NONE);
        found.map(|(_, value)| value.as_str())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn and(mut self, more: Self) -> Self {
        self.0.extend(more.0);
        self
    }

    pub fn without(mut self, labels: &[&str]) -> Self {
        self.0.retain(|(label, _)| !labels.contains(label));
        self
    }

    /// Those that a new record does not have anyway.
    pub fn of_new(mut self) -> Self {
        self.0.retain(|(label, value)| {
            !matches!(
                (*label, value.as_str()),
                ("split", "yes") | ("cgbl" | "cdbl", "no") | ("st", "0") | (_, NONE)
            )
        });
        self
    }

    /// Those that an update must set. Setting one of `sp` and `rn` clears the other.
    pub fn changed_from(mut self, before: &Self) -> Self {
        self.0.retain(|param| !before.0.contains(param));
        match (self.get("sp"), self.get("rn")) {
            (Some(_), _) => self.without(&["rn"]),
            (_, Some(_)) => self.without(&["sp"]),
            _ => self,
        }
    }

    fn command(&self, verb: &str) -> String {
        let params = Vec::from_iter(self.0.iter().map(|(label, value)| format!("{label} {value}")));
        format!("{verb}({})", params.join(", "))
    }

    pub fn run(&self, draft: &mut Draft, settings: &Settings, verb: &str) -> Result<()> {
        run(draft, settings, epap::files::parse_in_full(&self.command(verb)))
    }

    /// Gives a DN just these fields, and this IMSI or none.
    pub fn place(&self, draft: &mut Draft, settings: &Settings, imsi: Option<&str>) -> Result<()> {
        run(draft, settings, epap::files::parse_placed(&self.command("ent_sub"), imsi))
    }
}

fn run(draft: &mut Draft, settings: &Settings, command: Parsed) -> Result<()> {
    use crate::proto::pdbi::Code as Pdbi;
    let Err(failure) = command.and_then(|command| command.execute(draft, settings)) else {
        return Ok(());
    };
    let code = match Pdbi::from_number(failure.code) {
        Some(Pdbi::NoUpdates) => return Ok(()),
        Some(Pdbi::DatabaseException) => Code::DatabaseError,
        Some(Pdbi::NotFound | Pdbi::EntityNotFound | Pdbi::DnNotFound) => Code::KeyNotFound,
        Some(Pdbi::Conflict | Pdbi::ItemExists) => Code::KeyExists,
        Some(Pdbi::InvalidValue | Pdbi::NoListForImei | Pdbi::ParseFailed) => {
            Code::FieldValueNotValid
        }
        _ => Code::NotAllowed,
    };
    Err(code.because(format_args!("PDBI's {failure}")))
}
