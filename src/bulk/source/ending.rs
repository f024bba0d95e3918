//! The last row of a file, which may be a count of the rows, or what is left of a row that was cut short.
//!
//! Either can read as a valid record, so it is judged by the rows above it.

use std::collections::VecDeque;

use crate::bulk::marks::{comment, is_data};
use crate::text::Line;

const DELIMITERS: [char; 5] = [',', ';', '\t', '|', '#'];
const DELIMITER_BYTES: [bool; 256] = {
    let (mut all, mut place) = ([false; 256], 0);
    while place < DELIMITERS.len() {
        (all[DELIMITERS[place] as usize], place) = (true, place + 1);
    }
    all
};
const ROWS_COMPARED: usize = 50;
/// More blank lines and comments than this after a row show that it was whole.
const TAIL_LINES_MAX: usize = 1000;
/// They start a header that has numbers, such as the file's date.
const HEADER_WORDS: [&str; 3] = ["H", "HDR", "HEADER"];
/// No file has more rows than so many digits count.
const COUNT_DIGITS_MAX: usize = 9;
const TRAILER_WORDS: [&str; 22] = [
    "total",
    "totals",
    "count",
    "sum",
    "rows",
    "row",
    "records",
    "record",
    "lines",
    "entries",
    "rowcount",
    "recordcount",
    "trailer",
    "trl",
    "t",
    "footer",
    "eof",
    "end",
    "of",
    "file",
    "selected",
    "affected",
];

#[derive(Clone, Debug, PartialEq)]
pub(in crate::bulk) enum End {
    /// A trailer that has the number of rows or the sums of columns, or only says that the file ends.
    Count,
    /// Why it is no record, and must be reported.
    Flawed(String),
}

#[derive(Default)]
pub(super) struct Ending {
    /// The latest row, and what has come after it.
    held: Vec<Line>,
    /// Those before it, since the latest comment.
    above: VecDeque<String>,
    /// How many came before it, and how many of those were titles and headers.
    lines: u64,
    headers: u64,
    /// By line.
    pub verdicts: Vec<(u64, End)>,
}

fn cells(row: &str) -> impl DoubleEndedIterator<Item = &str> {
    row.split(DELIMITERS).map(|cell| cell.trim_matches([' ', '"']))
}

fn is_number(cell: &str) -> bool {
    let cell = cell.trim_start_matches('+');
    !cell.is_empty() && cell.bytes().all(|byte| byte.is_ascii_digit())
}

/// In a file of commands none has, so it is asked of every line. Most have a letter in every cell.
fn has_number(row: &str) -> bool {
    let is_telling = |byte: &u8| byte.is_ascii_alphabetic() || DELIMITER_BYTES[usize::from(*byte)];
    let (mut has_letter, mut all_have) = (false, true);
    for byte in row.bytes().filter(is_telling) {
        all_have &= has_letter || byte.is_ascii_alphabetic();
        has_letter = byte.is_ascii_alphabetic();
    }
    !(all_have && has_letter) && cells(row).any(is_number)
}

/// A line that says no more than that the file ends.
fn is_end_word(line: &Line) -> bool {
    let bare = line.text.trim_matches(|it: char| !it.is_alphanumeric());
    line.number > 1
        && ["eof", "end", "end of file"].iter().any(|word| bare.eq_ignore_ascii_case(word))
}

/// As a spreadsheet has it, with the sum of each column.
fn is_of_totals(row: &str) -> bool {
    let first = cells(row)
        .find(|cell| !cell.is_empty())
        .unwrap_or_default()
        .trim_end_matches(':')
        .to_lowercase();
    ["total", "totals", "grand total", "sum", "summe", "итого"].contains(&&*first)
}

impl Ending {
    /// Gives the lines that can be passed on. The verdict is there before its line is.
    pub fn pass(&mut self, lines: Vec<Line>, is_last: bool) -> Vec<Line> {
        let mut all = std::mem::take(&mut self.held);
        all.extend(lines);
        let last = all
            .iter()
            .rposition(|line| is_data(line) && !is_end_word(line))
            .filter(|last| all.len() - last <= TAIL_LINES_MAX);
        self.held = all.split_off(last.unwrap_or(all.len()));
        for (place, line) in all.iter().enumerate() {
            if !is_data(line) {
                if comment(&line.text).is_some() {
                    self.above.clear();
                }
                continue;
            }
            let is_header = self.headers == self.lines
                && (!has_number(&line.text)
                    || cells(&line.text).next().is_some_and(|it| HEADER_WORDS.contains(&it)));
            (self.lines, self.headers) = (self.lines + 1, self.headers + u64::from(is_header));
            if !is_header && all.len() - place <= ROWS_COMPARED {
                self.above.push_back(line.text.clone());
                self.above.drain(..self.above.len().saturating_sub(ROWS_COMPARED));
            }
        }
        if is_last {
            self.verdicts
                .extend(self.held.first().and_then(|line| Some((line.number, self.judge(line)?))));
            let words = self.held.iter().filter(|line| is_end_word(line));
            self.verdicts.extend(words.map(|line| (line.number, End::Count)));
            all.append(&mut self.held);
        }
        all
    }

    fn judge(&self, line: &Line) -> Option<End> {
        let rows = self.lines - self.headers;
        match self.count_in(&line.text) {
            Some((count, _)) if [rows, self.lines, self.lines + 1].contains(&count) => Some(End::Count),
            Some((count, true)) => Some(End::Flawed(format!("it seems to be a count of {count} rows, and the file has {rows}"))),
            _ if is_of_totals(&line.text) && !self.above.iter().any(|row| is_of_totals(row)) => Some(End::Count),
            _ if line.is_unended && self.is_cut(line.text.trim_end()) => Some(End::Flawed(
                "the file ends here, and this row is shorter than those above it; if it is whole, add a line end".into(),
            )),
            _ => None,
        }
    }

    /// The number in a row that may be a trailer, and whether it can hardly be a record.
    fn count_in(&self, row: &str) -> Option<(u64, bool)> {
        let runs = |is_of: fn(char) -> bool| {
            Vec::from_iter(row.split(move |it| !is_of(it)).filter(|it| !it.is_empty()).take(10))
        };
        let (mut numbers, words) = (runs(|it| it.is_ascii_digit()), runs(char::is_alphabetic));
        if let [first, _] = numbers[..]
            && self.is_date_of_file(first)
        {
            numbers.remove(0);
        }
        let [digits] = numbers[..] else { return None };
        if digits.trim_start_matches('0').len() > COUNT_DIGITS_MAX {
            return None;
        }
        if !words.iter().all(|word| TRAILER_WORDS.contains(&&*word.to_lowercase()))
            || self.lines == 0
        {
            return None;
        }
        let all_above = |test: &dyn Fn(&str) -> bool| {
            !self.above.is_empty() && self.above.iter().all(|row| test(row))
        };
        let is_barer = all_above(&|row| cells(row).filter(|cell| !cell.is_empty()).count() > 1);
        let is_shorter = all_above(&|row| cells(row).any(|cell| cell.len() > digits.len()));
        let is_labelled = !words.is_empty();
        (is_labelled || is_barer || is_shorter || digits.starts_with("000"))
            .then_some((digits.parse().ok()?, is_labelled || (is_barer && is_shorter)))
    }

    /// Whether a trailer may start with it, and no row above does with the like.
    fn is_date_of_file(&self, digits: &str) -> bool {
        let is_date = digits
            .get(..8)
            .is_some_and(|day| day.starts_with("20") && day.parse::<jiff::civil::Date>().is_ok());
        let is_alike = |row: &String| cells(row).any(|cell| cell.len() == digits.len());
        is_date && [8, 12, 14].contains(&digits.len()) && !self.above.iter().any(is_alike)
    }

    fn is_cut(&self, row: &str) -> bool {
        // A row that starts with a verb, such as D, has the cells of that verb.
        let verb = cells(row).next().filter(|it| it.len() == 1 && !is_number(it));
        let rows = Vec::from_iter(
            self.above.iter().filter(|above| verb.is_none() || cells(above).next() == verb),
        );
        if rows.is_empty()
            || row.ends_with([')', '>'])
            || (row.ends_with('"') && row.matches('"').count().is_multiple_of(2))
        {
            return false;
        }
        let (count, last) = (cells(row).count(), cells(row).next_back().unwrap_or_default());
        if rows.iter().all(|above| cells(above).count() > count) {
            return true;
        }
        let lasts = Vec::from_iter(rows.iter().filter_map(|above| cells(above).nth(count - 1)));
        let is_code = |cell: &&str| cell.bytes().any(|byte| byte.is_ascii_digit());
        let are_alike =
            lasts.len() > 1 && lasts.iter().all(|it| it.len() == lasts[0].len() && is_code(it));
        (are_alike && lasts[0].len() > last.len())
            || (!lasts.contains(&last) && lasts.iter().any(|above| above.starts_with(last)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::text::Lines;

    fn verdict(file: &str) -> String {
        let (mut ending, mut passed) = (Ending::default(), 0);
        let lines = Lines::new(100).push(file.as_bytes(), true).unwrap();
        let count = lines.len();
        lines.into_iter().for_each(|line| passed += ending.pass(vec![line], false).len());
        assert_eq!(passed + ending.pass(Vec::new(), true).len(), count);
        format!("{:?}", ending.verdicts.first())
    }

    #[test]
    fn the_last_row_is_judged_by_those_above_it() {
        let rows = "dn,rn\n447700900001,7001\n447700900002,7002\n";
        for (last, expected) in [
            ("2,\n", "Count"),
            ("Total: 2\n\n", "Count"),
            ("Total: 2\nEOF", "Count"),
            ("20270131,2\n", "Count"),
            ("TRL20270131;000002\n", "Count"),
            ("000000000002\n", "Count"),
            ("44770090003,\n", "None"),
            ("D,4477009000", "None"),
            ("(2 rows)", "Count"),
            ("EOF|4\n# bye\n", "Count"),
            ("20000,\n", "count of 20000 rows, and the file has 2"),
            ("TRAILER,7\n", "count of 7 rows"),
            ("Total,895401800003,14003\n", "Count"),
            ("447700900003,71", "shorter"),
            ("447700900003,", "shorter"),
            ("4477009", "a count"),
            ("447700900003", "shorter"),
            ("447700900003,71\n", "None"),
            ("447700900003,7103", "None"),
            ("447700900003,\n", "None"),
            ("447700900003,\"71\"", "None"),
        ] {
            assert!(verdict(&format!("{rows}{last}")).contains(expected), "{last}");
        }
        assert_eq!(
            verdict("ent_sub(dn 10000, rn 7001)\nent_sub(dn 10001, rn 7002)\ndlt_sub(dn 10000)"),
            "None"
        );
        assert!(verdict("10000,add\n10001,remove\n10002,rem").contains("shorter"));
        assert_eq!(verdict("dn\n10000\n10001\n10002"), "None");
    }
}
