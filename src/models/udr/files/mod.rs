//! UDR's files: `.ixml` has a request on each line, `.exml` a record, and `convert` makes the one of the other.

pub(crate) mod convert;
mod export;

use super::code::Code;
use super::command::Request;
use crate::bulk::marks::{XML_END_MARK, own_format};
use crate::bulk::{Exporter, Reader};
use crate::engine::txn::Draft;
use crate::front::settings::Settings;
use crate::front::{Command, Failure, Parsed};
use crate::proto::v1::{ExportRequest, ImportOptions};
use crate::text::Line;
use crate::text::xml::Comments;

/// The lines between these two are ranges that may lie in one another, whatever `self_healing` is.
const NESTING_MARKS: [&str; 2] = ["<!-- pdba nesting yes -->", "<!-- pdba nesting no -->"];

fn is_record(line: &Line) -> bool {
    line.has_mark("<subscriberRecord") || line.has_mark("<poolRecord")
}

/// `None` if the file is not UDR's.
pub(crate) fn reader(
    options: &ImportOptions,
    name: &str,
    start: &[Line],
) -> Option<Result<Box<dyn Reader>, String>> {
    let own = own_format(start);
    let is_marked = |format: &str| own.is_some_and(|own| own.eq_ignore_ascii_case(format));
    if options.format.is_empty() && own.is_some() && !is_marked("exml") && !is_marked("ixml") {
        return None;
    }
    if is_marked("exml") || start.iter().take(2).any(is_record) {
        return Some(Err(
            "the file is an export of UDR; make it a file to import with `pdba convert`".into(),
        ));
    }
    let is_request = |line: &Line| {
        line.has_mark("<") && (line.text.contains("<key>") || line.has_mark("<restore"))
    };
    let is_named = name.to_ascii_lowercase().trim_end_matches(".gz").ends_with(".ixml");
    let is_ours = options.format.is_empty()
        && (is_named || is_marked("ixml") || start.iter().any(is_request));
    if !is_ours && !options.format.eq_ignore_ascii_case("ixml") {
        return None;
    }
    Some(options.refuse_those_of_epap().map(|()| {
        Box::new(File {
            comments: Comments::default(),
            is_export: is_marked("ixml"),
            may_nest: false,
        }) as _
    }))
}

/// `None` if the format is not UDR's.
pub(crate) fn exporter(
    request: &ExportRequest,
    settings: &Settings,
) -> Option<Result<Box<dyn Exporter>, String>> {
    let export =
        || export::Export::new(&request.range, settings).map(|export| Box::new(export) as _);
    request
        .format
        .eq_ignore_ascii_case("exml")
        .then(|| request.refuse_columns().and_then(|()| export()))
}

struct File {
    comments: Comments,
    is_export: bool,
    may_nest: bool,
}

struct Nesting(Request);

impl Command for Nesting {
    fn execute(&self, draft: &mut Draft, settings: &Settings) -> Result<Option<String>, Failure> {
        self.0.execute(draft, &Settings { self_healing: true, ..settings.clone() })
    }
}

impl Reader for File {
    fn read(&mut self, line: &Line, found: &mut dyn FnMut(&str, Parsed)) {
        let may_nest =
            (self.may_nest || line.has_mark(NESTING_MARKS[0])) && !line.has_mark(NESTING_MARKS[1]);
        self.may_nest = may_nest;
        let command = |request| -> Box<dyn Command> {
            if may_nest { Box::new(Nesting(request)) } else { Box::new(request) }
        };
        match self.comments.strip(line) {
            "" => {}
            text if line.too_long => found(
                &text[..text.floor_char_boundary(120)],
                Err(Code::TooBig.because("the line is too long").into()),
            ),
            text => found(text, Request::parse(text).map(command).map_err(Into::into)),
        }
    }

    fn has_comments(&self) -> bool {
        true
    }

    fn end_mark(&self) -> Option<&'static str> {
        self.is_export.then_some(XML_END_MARK)
    }
}
