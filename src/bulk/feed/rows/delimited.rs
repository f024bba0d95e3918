//! Rows that are lines of cells, and working out their delimiter and their header.

use std::borrow::Cow;
use std::collections::VecDeque;
use std::sync::Arc;

use encoding_rs::Encoding;

use super::{BadRow, Header, Lacking, Next, Row};
use crate::bulk::feed::Layout;
use crate::bulk::marks::{comment, is_blank, is_sep, may_be_title};
use crate::bulk::source::{Content, End, Source};
use crate::bulk::{Error, LINE_BYTES_MAX, Result};
use crate::proto::pdbi::Code;
use crate::text::Line;
use crate::text::cells::Splitter;

/// Of those that fit equally well, the last is taken.
const DELIMITERS: [&str; 5] = ["#", ",", "|", ";", "\t"];
/// How many lines, not counting blank ones, the header is looked for in.
const HEADER_WITHIN: usize = 30;
const KEY_DIGITS_MIN: usize = 7;
const LINES_OF_A_ROW_MAX: usize = 50;

struct Cutter {
    /// A space stands for any run of spaces and tabs, and with none a line is one cell.
    delimiter: String,
    splitter: Splitter,
}

impl Cutter {
    fn new(delimiter: &str) -> Self {
        Self {
            delimiter: delimiter.into(),
            splitter: Splitter::new(delimiter.bytes().next().unwrap_or(b',')),
        }
    }

    /// `None` if a quote is not closed.
    fn cut<'a>(&mut self, line: &'a str) -> Option<Vec<Cow<'a, str>>> {
        match &*self.delimiter {
            "" => Some(vec![line.trim_end().into()]),
            " " if !line.contains('"') => Some(line.split_whitespace().map(Into::into).collect()),
            one if one.len() == 1 => self.splitter.split(line),
            long => {
                Some(line.split(long).map(|cell| cell.trim().trim_matches('"').into()).collect())
            }
        }
    }

    fn names(&mut self, line: &Line) -> Vec<String> {
        let mut names = Vec::from_iter(
            self.cut(&line.text).unwrap_or_default().into_iter().map(Cow::into_owned),
        );
        if let Some(first) = names.first_mut().filter(|first| first.len() > 1) {
            *first = first.trim_start_matches('#').trim_start().into();
        }
        names
    }

    /// How many cells most of these lines have, and how many have so many.
    fn usual_width(&mut self, lines: &[&Line]) -> (usize, usize) {
        let widths =
            Vec::from_iter(lines.iter().filter_map(|line| Some(self.cut(&line.text)?.len())));
        let votes =
            widths.iter().map(|width| (widths.iter().filter(|it| *it == width).count(), *width));
        votes.max().map_or((0, 0), |(votes, width)| (width, votes))
    }
}

fn has_number(cells: &[impl AsRef<str>]) -> bool {
    cells.iter().map(AsRef::as_ref).any(|cell| {
        let digits = cell.bytes().filter(u8::is_ascii_digit).count();
        digits > 0 && !cell.contains(char::is_alphabetic) || digits >= 8
    })
}

pub(super) struct Delimited {
    source: Source<'static>,
    lines: VecDeque<Line>,
    cutter: Cutter,
    header: Arc<Header>,
    /// The last line that is no row: the header, or else a title.
    above: u64,
    header_text: Option<String>,
    /// How many cells a row has.
    width: usize,
    /// How many most rows have, if that is fewer than the header.
    usual_width: usize,
    encoding: &'static Encoding,
}

impl Delimited {
    pub fn open(
        content: &Content,
        layout: &mut Layout,
        encoding: &'static Encoding,
        columns: &[String],
    ) -> Result<Self> {
        let start = Source::in_encoding(content, encoding)?.start()?;
        let lines = Vec::from_iter(
            start
                .iter()
                .filter(|line| !is_blank(&line.text) && !is_sep(line))
                .take(3 * HEADER_WITHIN),
        );
        let by_sep = start
            .first()
            .filter(|line| is_sep(line))
            .and_then(|line| line.text.split_once('=')?.1.get(..1));
        let given = content.is_sheet.then_some(",").or(layout.delimiter.as_deref()).or(by_sep);
        let found_in = |names: Vec<String>| {
            let header = Header { names, ..Header::default() };
            columns
                .iter()
                .filter(|name| !matches!(header.place(name), Err(Lacking::Absent)))
                .count()
        };
        let fit = |delimiter: &&str| {
            let mut cutter = Cutter::new(delimiter);
            let found =
                lines.iter().take(HEADER_WITHIN).map(|line| found_in(cutter.names(line))).max();
            let rows =
                Vec::from_iter(lines.iter().copied().filter(|line| comment(&line.text).is_none()));
            let (width, votes) = cutter.usual_width(&rows);
            (found, if width > 1 { votes } else { 0 }, width, *delimiter == ",")
        };
        let mut cutter =
            Cutter::new(given.or(DELIMITERS.into_iter().max_by_key(fit)).unwrap_or(","));
        let (width, _) = cutter.usual_width(&lines);

        let top = &lines[..lines.len().min(HEADER_WITHIN)];
        let names = Vec::from_iter(top.iter().map(|line| cutter.names(line)));
        let first_row = (0..top.len()).find(|place| {
            names[*place].len() >= width
                && has_number(&names[*place])
                && comment(&top[*place].text).is_none()
        });
        let by_name = (0..top.len())
            .rev()
            .max_by_key(|place| found_in(names[*place].clone()))
            .filter(|place| found_in(names[*place].clone()) > 0);
        let is_full = |place: &usize| {
            names[*place].len() >= width && (width > 1 || comment(&top[*place].text).is_none())
        };
        let filled = |place: &usize| names[*place].iter().filter(|name| !name.is_empty()).count();
        let by_shape = (0..first_row.unwrap_or(0)).filter(is_full).max_by_key(filled);
        let place = match layout.has_header {
            Some(false) => None,
            _ if by_name.is_some() => by_name,
            None if columns.is_empty() => by_shape,
            _ => by_shape.or((0..top.len()).find(is_full)),
        };
        let header = Header {
            names: place.map(|place| names[place].clone()).unwrap_or_default(),
            ..Header::default()
        };
        // A file with nothing in it lacks no column.
        for name in columns.iter().filter(|_| !lines.is_empty()) {
            header.place(name).map_err(|lacking| Error::Invalid(header.explain(name, &lacking)))?;
        }
        let titles = top
            .iter()
            .zip(&names)
            .take(first_row.unwrap_or(0))
            .take_while(|(line, names)| names.len() < width && may_be_title(line));
        let above = place
            .map(|place| top[place])
            .or(titles.last().map(|(line, _)| *line))
            .map_or(0, |line| line.number);
        let usual_width = cutter.usual_width(&lines[place.map_or(0, |place| place + 1)..]).0;
        let (width, header_text) =
            (width.max(header.names.len()), place.map(|place| top[place].text.clone()));
        (layout.delimiter, layout.has_header) =
            (Some(cutter.delimiter.clone()).filter(|_| !content.is_sheet), Some(place.is_some()));
        let source = Source::in_encoding(content, encoding)?;
        Ok(Self {
            source,
            lines: VecDeque::new(),
            cutter,
            header: header.into(),
            above,
            header_text,
            width,
            usual_width,
            encoding,
        })
    }

    /// Says whether that many are there.
    fn read_ahead(&mut self, count: usize) -> Result<bool> {
        while self.lines.len() < count
            && let Some(lines) = self.source.next()?
        {
            self.lines.extend(lines);
        }
        Ok(self.lines.len() >= count)
    }

    /// Adds the lines over which a quoted cell goes on, and says whether any could be a row itself.
    fn join_on(&mut self, text: &mut String) -> Result<bool> {
        let (mut joined, mut has_rows) = (text.clone(), false);
        for count in 1..LINES_OF_A_ROW_MAX {
            if !self.read_ahead(count)?
                || joined.len() > LINE_BYTES_MAX
                || self.lines[count - 1].too_long
            {
                break;
            }
            let next = &self.lines[count - 1].text;
            has_rows |= next.split(&*self.cutter.delimiter).count() >= self.width;
            joined = joined + " " + next;
            match self.cutter.cut(&joined).map(|cells| cells.len()) {
                None => {}
                // The quote was a stray one.
                Some(cells) if has_rows && cells != self.width => break,
                Some(_) => {
                    self.lines.drain(..count);
                    *text = joined;
                    return Ok(has_rows);
                }
            }
        }
        Ok(false)
    }

    fn is_no_row(&mut self, line: &Line) -> bool {
        let is_comment = self.cutter.delimiter != "#"
            && comment(&line.text).is_some_and(|rest| {
                let cells = self.cutter.cut(rest).unwrap_or_default();
                // A row that starts with its key has been put out of use. In another, the # may be part of a cell.
                let starts_with_key = cells.first().is_some_and(|it| {
                    it.bytes().filter(u8::is_ascii_digit).count() >= KEY_DIGITS_MIN
                });
                cells.len() < self.width.max(2)
                    || (rest.starts_with(' ') && (starts_with_key || may_be_title(line)))
            });
        is_comment
            || is_blank(&line.text)
            || is_sep(line)
            || self.header_text.as_ref() == Some(&line.text)
            || (line.number <= self.above
                && (may_be_title(line)
                    || self.cutter.cut(&line.text).is_none_or(|cells| {
                        cells.iter().filter(|it| !it.is_empty()).count() < self.width
                    })))
            || self.source.end_in(line) == Some(&End::Count)
    }

    pub fn next(&mut self) -> Next {
        let mut line = loop {
            self.read_ahead(1)?;
            match self.lines.pop_front() {
                Some(line) if self.is_no_row(&line) => {}
                Some(line) => break line,
                None => return Ok(None),
            }
        };
        let is_open =
            !line.too_long && line.text.contains('"') && self.cutter.cut(&line.text).is_none();
        let swallows_rows = is_open && self.join_on(&mut line.text)?;
        let why = match self.cutter.cut(&line.text) {
            _ if line.too_long => "the row is longer than 256 KiB".into(),
            _ if swallows_rows => "a quoted cell goes on over lines that may be rows".into(),
            _ if self.cutter.delimiter != "#"
                && line.text.trim_start_matches('"').starts_with("# ") =>
            {
                "it may be a comment or a row; remove it, or its #".into()
            }
            _ if line.number <= self.above => "the row stands above the header".into(),
            _ if let Some(End::Flawed(why)) = self.source.end_in(&line) => why.clone(),
            _ if line.text.contains(char::REPLACEMENT_CHARACTER) => {
                format!("the row is not in {}", self.encoding.name())
            }
            None => "a quote is not closed".into(),
            Some(cells) if self.header_text.is_some() && cells.len() < self.usual_width => {
                format!(
                    "the row has {} cells, and others have {}, so any of them may be the one that it lacks",
                    cells.len(),
                    self.usual_width
                )
            }
            Some(cells)
                if self.header_text.is_some()
                    && cells.iter().skip(self.width).any(|cell| !cell.is_empty()) =>
            {
                format!(
                    "the row has {} cells, and others have {}; a delimiter in a cell needs quotes",
                    cells.len(),
                    self.width
                )
            }
            Some(cells) => {
                let row = Row::new(line.number, String::new(), self.header.clone(), &cells);
                return Ok(Some(Ok(Row { text: line.text, ..row })));
            }
        };
        Ok(Some(Err(BadRow::new(line.number, &line.text, Code::ParseFailed, why))))
    }
}
