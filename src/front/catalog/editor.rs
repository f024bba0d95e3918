//! Editing the records of one kind inside a transaction, by the usual rules.

use super::{Action, Catalog, Field, Kind, items_of};
use crate::engine::txn::Draft;
use crate::front::settings::Settings;
use crate::front::{Failure, Parsed};
use crate::proto::pdbi::Code;
use crate::proto::v1::Record;

/// In their kind's order. An empty value is none.
pub(crate) type Given<'a> = [(Field, &'a str)];

#[derive(Clone, Copy)]
pub(crate) struct Editor {
    pub catalog: &'static dyn Catalog,
    pub kind: &'static Kind,
}

fn with_values<'a>(given: &Given<'a>) -> Vec<(Field, &'a str)> {
    given.iter().copied().filter(|(_, value)| !value.is_empty()).collect()
}

fn checked(command: Result<Parsed, String>) -> Parsed {
    command.map_err(|why| Failure::of(Code::InvalidValue, why))?
}

/// A command that turns out to change nothing is good, unless `must_change`.
fn run(
    draft: &mut Draft,
    settings: &Settings,
    command: Parsed,
    must_change: bool,
) -> Result<(), Failure> {
    let command = command?;
    match draft.in_part(|draft| command.execute(draft, settings)) {
        Err(failure) if must_change || failure.code != Code::NoUpdates as u32 => Err(failure),
        _ => Ok(()),
    }
}

impl Editor {
    pub fn command(self, action: Action, given: &Given) -> Parsed {
        let given = if action == Action::Change { given.to_vec() } else { with_values(given) };
        checked(self.catalog.edit(self.kind, action, &given).map(|(_, command)| command))
    }

    pub fn edit(
        self,
        draft: &mut Draft,
        settings: &Settings,
        action: Action,
        given: &Given,
    ) -> Result<(), Failure> {
        run(draft, settings, self.command(action, given), action == Action::Add)
    }

    /// See [`Catalog::replace`].
    pub fn replace(
        self,
        draft: &mut Draft,
        settings: &Settings,
        whole: &Given,
    ) -> Result<(), Failure> {
        run(draft, settings, checked(self.catalog.replace(self.kind, &with_values(whole))), false)
    }

    pub fn fields_of(self, record: &Record) -> Vec<(Field, &str)> {
        self.kind.all_fields().map(|field| (field, record.value_of(field))).collect()
    }

    /// Makes a record as it is `wanted`, which has every field. Only the `differing` are touched, if that can be.
    pub fn amend(
        self,
        draft: &mut Draft,
        settings: &Settings,
        wanted: &Given,
        differing: &[Field],
    ) -> Result<(), Failure> {
        if differing.is_empty() {
            return Ok(());
        }
        if differing.iter().any(|field| field.is_fixed || field.is_name) {
            return self.replace(draft, settings, wanted);
        }
        let is_needed = |(field, value): &(Field, &str)| {
            field.is_key
                || (field.is_name && !value.is_empty())
                || differing.iter().any(|it| it.label == field.label)
        };
        let needed = Vec::from_iter(wanted.iter().copied().filter(is_needed));
        self.edit(draft, settings, Action::Change, &needed)
    }

    /// Gives a fixed list these items, and takes none from another record.
    pub fn relist(
        self,
        draft: &mut Draft,
        settings: &Settings,
        old: &Record,
        (list, items): (Field, &str),
    ) -> Result<(), Failure> {
        let mut keys = self.fields_of(old);
        keys.retain(|(field, _)| field.is_key);
        let (had, wanted) = (items_of(old.value_of(list)), items_of(items));
        for (action, these, others) in
            [(Action::Delete, &had, &wanted), (Action::Add, &wanted, &had)]
        {
            for item in these.iter().filter(|item| !others.contains(item)) {
                let given = [&keys[..], &[(list, &**item)]].concat();
                run(draft, settings, self.command(action, &given), false)?;
            }
        }
        Ok(())
    }

    pub fn remove(
        self,
        draft: &mut Draft,
        settings: &Settings,
        record: &Record,
    ) -> Result<(), Failure> {
        let mut names = self.fields_of(record);
        names.retain(|(field, _)| field.is_key || field.is_name);
        self.edit(draft, settings, Action::Delete, &names)
    }
}
