//! A feed's templates and conditions, which are Jinja.

mod copy;
mod filters;
mod names;
mod scope;

use std::collections::HashMap;
use std::sync::Arc;

use minijinja::{Environment, ErrorKind, UndefinedBehavior, Value};

use super::rows::Row;
use crate::process::faults;
use crate::text::excerpt;
use copy::CellCopy;
use scope::{Findings, Scope, Tables};

/// About one for each step, and for each 64 bytes that it makes.
const FUEL: u64 = 20_000;
const SOURCE_BYTES_MAX: usize = 16 << 10;
/// How a failure starts that is for want of a key in a table.
pub(in crate::bulk) const MISSING_KEY: &str = "a table lacks the key: ";

pub(super) type Table = HashMap<String, Value>;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Part {
    SkipIf,
    DeleteIf,
    RowCount,
    /// By its place among the feed's.
    Field(usize),
}

#[derive(Clone)]
pub(super) enum Trouble {
    OfRow(String),
    /// Every row would meet it.
    OfFeed(String),
}

struct Template {
    part: Part,
    /// Where the feed has it, which is also its name in the environment.
    name: String,
    /// If it is no more than that.
    constant: Option<String>,
    copy: Option<CellCopy>,
    /// Whether it may mean to ask a table for a key that is not there.
    expects_misses: bool,
    /// Whether it may mean to make something of empty cells.
    expects_gaps: bool,
    compares_cell_with_today: bool,
}

pub(super) struct Templates {
    environment: Environment<'static>,
    all: Vec<Template>,
    tables: Arc<Tables>,
    columns: Vec<String>,
}

fn in_words(error: &minijinja::Error) -> String {
    let text = error
        .detail()
        .map_or_else(|| error.kind().to_string(), |detail| format!("{}: {detail}", error.kind()));
    excerpt(&text, 200)
}

impl Templates {
    pub fn new(tables: Vec<(String, Table)>) -> Self {
        let mut environment = Environment::new();
        environment.set_fuel(Some(FUEL));
        environment.set_undefined_behavior(UndefinedBehavior::Strict);
        environment.set_auto_escape_callback(|_| minijinja::AutoEscape::None);
        environment.remove_global("debug");
        filters::add_to(&mut environment);
        Self {
            environment,
            all: Vec::new(),
            tables: Arc::new(Tables::new(tables)),
            columns: Vec::new(),
        }
    }

    /// `place` says where the feed has it.
    pub fn add(&mut self, part: Part, text: &str, place: String) -> Result<(), String> {
        if text.len() > SOURCE_BYTES_MAX {
            return Err("a template is at most 16 KiB long; put its values in a table".into());
        }
        let source = match part {
            Part::Field(_) => text.to_owned(),
            _ => {
                let bare = text
                    .trim()
                    .strip_prefix("{{")
                    .and_then(|it| it.strip_suffix("}}"))
                    .unwrap_or(text);
                self.environment
                    .compile_expression_owned(bare.to_owned())
                    .map_err(|error| in_words(&error))?;
                if part == Part::RowCount {
                    format!("{{{{ {bare} }}}}")
                } else {
                    format!("{{% if {bare} %}}y{{% endif %}}")
                }
            }
        };
        let name = if self.all.iter().any(|it| it.name == place) {
            format!("{place} ({})", self.all.len())
        } else {
            place
        };
        self.environment
            .add_template_owned(name.clone(), source.clone())
            .map_err(|error| in_words(&error))?;
        let code = names::code_in(&source);
        if code.is_empty()
            && (source.contains("row.") || source.contains("row[") || source.contains("cell["))
        {
            return Err("a cell must stand between {{ and }}".into());
        }
        self.check_names(&name, &code)?;
        if let Some(number) =
            names::compared_with(&code).find(|it| it.starts_with(|it: char| it.is_ascii_digit()))
        {
            return Err(format!(
                "a cell is text, so compare it with '{number}', or write | int after it"
            ));
        }
        let compares_cell_with_today = names::compared_with(&code).any(|it| it == "today");
        let expects_gaps =
            ["if", "or", "default", "d", "tables"].iter().any(|word| names::has_word(&code, word));
        for column in names::members(&code, "row") {
            if !self.columns.contains(&column) {
                self.columns.push(column);
            }
        }
        let expects_misses = ["default", "d", "defined", "undefined", "in", "get"]
            .iter()
            .any(|word| names::has_word(&code, word));
        let may_copy = matches!(part, Part::Field(_)) && !faults::is_planted("no-shortcuts");
        let copy = CellCopy::of(&source, &code).filter(|_| may_copy);
        let constant = (!source.contains('{')).then_some(source);
        self.all.push(Template {
            part,
            name,
            constant,
            copy,
            expects_misses,
            expects_gaps,
            compares_cell_with_today,
        });
        Ok(())
    }

    /// Jinja itself would find these only once a row came to them.
    fn check_names(&self, template: &str, code: &[names::Token]) -> Result<(), String> {
        let template = self.environment.get_template(template).map_err(|error| in_words(&error))?;
        let is_known = |name: &String| {
            scope::NAMES.contains(&&**name)
                || self.environment.globals().any(|(global, _)| global == name)
        };
        if let Some(name) =
            template.undeclared_variables(false).into_iter().filter(|name| !is_known(name)).min()
        {
            return Err(format!(
                "{name} is not known; there are row, cell, tables and today, and text needs quotes"
            ));
        }
        if let Some(name) = names::members(code, "tables").find(|name| !self.tables.has(name)) {
            return Err(format!("there is no table {name:?}"));
        }
        let is_filter =
            |name: &&str| minijinja::tests::is_filter(&self.environment.empty_state(), name);
        match names::filters(code).find(|name| !is_filter(name)) {
            Some(name) => {
                Err(format!("there is no filter {name}; ours are digits, pad, fill and date"))
            }
            None => Ok(()),
        }
    }

    pub fn has(&self, part: Part) -> bool {
        self.all.iter().any(|it| it.part == part)
    }

    /// Those that are named outright.
    pub fn columns(&self) -> &[String] {
        &self.columns
    }

    pub fn context(&self, row: Row, today: &str) -> Context<'_> {
        Context { templates: self, scope: Arc::new(Scope::new(row, self.tables.clone(), today)) }
    }
}

/// One row, for the templates to be run on.
pub(super) struct Context<'a> {
    templates: &'a Templates,
    scope: Arc<Scope>,
}

impl Context<'_> {
    pub fn into_row(self) -> Row {
        Arc::try_unwrap(self.scope).map_or_else(|shared| shared.row.clone(), |scope| scope.row)
    }

    pub fn holds(&self, condition: Part) -> Result<bool, Trouble> {
        self.render(condition).map(|text| !text.is_empty())
    }

    /// Empty for a part that the feed lacks.
    pub fn render(&self, part: Part) -> Result<String, Trouble> {
        self.render_as(part, false)
    }

    /// A key or a route `needs_cell`, so that a template's own digits are never taken for all of it.
    pub fn render_as(&self, part: Part, needs_cell: bool) -> Result<String, Trouble> {
        let Some(own) = self.templates.all.iter().find(|it| it.part == part) else {
            return Ok(String::new());
        };
        if let Some(constant) = &own.constant {
            return Ok(constant.clone());
        }
        if let Some(text) = own.copy.as_ref().and_then(|copy| copy.render(&self.scope.row)) {
            return Ok(text);
        }
        let template = self.templates.environment.get_template(&own.name);
        let rendered =
            template.and_then(|it| it.render(Value::from_dyn_object(self.scope.clone())));
        let Findings { trouble, miss, has_read_nothing, has_read_text, odd_date } =
            self.scope.take_findings();
        match (trouble, miss, rendered) {
            (Some(trouble), ..) => Err(trouble),
            (_, Some(miss), rendered) if rendered.is_err() || !own.expects_misses => {
                Err(Trouble::OfRow(format!("{MISSING_KEY}{miss}")))
            }
            _ if let Some(place) = odd_date.filter(|_| own.compares_cell_with_today) => {
                Err(Trouble::OfRow(format!(
                    "{} has a date in another form than today's; read it with the filter date, as in | date('%d/%m/%Y')",
                    self.scope.row.header.name_of(place)
                )))
            }
            (.., Ok(text))
                if needs_cell
                    && has_read_nothing
                    && !has_read_text
                    && !own.expects_gaps
                    && !text.is_empty() =>
            {
                Err(Trouble::OfRow(format!(
                    "its cell is empty, so {} makes only {:?}",
                    own.name,
                    excerpt(&text, 40)
                )))
            }
            (.., Ok(text)) => Ok(text),
            (.., Err(error)) => Err(match error.kind() {
                ErrorKind::OutOfFuel => Trouble::OfFeed(format!(
                    "the template in {} runs too long, or makes too much",
                    own.name
                )),
                ErrorKind::UnknownFilter
                | ErrorKind::UnknownTest
                | ErrorKind::UnknownFunction
                | ErrorKind::UnknownMethod
                | ErrorKind::MissingArgument
                | ErrorKind::TooManyArguments => {
                    Trouble::OfFeed(format!("{}: {}", own.name, in_words(&error)))
                }
                _ => Trouble::OfRow(format!("{}: {}", own.name, in_words(&error))),
            }),
        }
    }
}
