//! The comments of a file that has a request or a record on each line.

use crate::text::Line;

const START: &str = "<!--";
/// The vendors' manuals end a comment in the second way too.
const ENDS: [&str; 2] = ["-->", "--/>"];

#[derive(Default)]
pub(crate) struct Comments {
    /// The line of the one that is open.
    open_since: Option<u64>,
    fault: Option<String>,
}

fn unclosed(line: u64) -> String {
    format!("the comment that starts in line {line} is not closed with -->")
}

impl Comments {
    /// What is left of the next line, which may be nothing.
    pub fn strip<'a>(&mut self, line: &'a Line) -> &'a str {
        let mut rest = line.as_written();
        loop {
            let ends: &[&str] = match rest {
                _ if self.open_since.is_some() => &ENDS,
                _ if rest.starts_with(START) => {
                    (self.open_since, rest) = (Some(line.number), &rest["<!".len()..]);
                    &ENDS
                }
                _ if rest.starts_with("<?") && rest.contains("?>") => &["?>"],
                _ if rest.is_empty() && line.too_long => return self.lose_track(line),
                _ => return rest,
            };
            let end = ends.iter().filter_map(|end| Some(rest.find(end)? + end.len())).min();
            // The end of a later comment would close this one, and hide all between them.
            if let Some(since) = self.open_since.filter(|since| *since < line.number)
                && rest[..end.unwrap_or(rest.len())].contains(START)
            {
                self.fault.get_or_insert_with(|| unclosed(since));
            }
            let Some(end) = end else {
                return if line.too_long { self.lose_track(line) } else { "" };
            };
            (self.open_since, rest) = (None, rest[end..].trim_start());
        }
    }

    fn lose_track(&mut self, line: &Line) -> &'static str {
        self.fault.get_or_insert_with(|| {
            format!("line {} has a comment, and is too long to be read to its end", line.number)
        });
        ""
    }

    /// After the last line: fails if a comment may have hidden what was not meant as one.
    pub fn finish(self) -> Result<(), String> {
        self.fault.or(self.open_since.map(unclosed)).map_or(Ok(()), Err)
    }
}
