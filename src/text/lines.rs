//! From a file's bytes to numbered lines, however it was saved.

use encoding_rs::{Decoder, Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// How much of a file's start tells its encoding.
pub(crate) const SNIFF_BYTES: usize = 512;
/// Byte-order marks inside joined files, zero-width spaces, and DOS's end of file.
const UNSEEN: [char; 3] = ['\u{feff}', '\u{200b}', '\u{1a}'];
const NOT_TEXT: &[(&[u8], &str)] = &[
    (b"\x1f\x8b", "packed with gzip, which is not read here"),
    (b"BZh9", "packed with bzip2; unpack it, or use gzip or zip"),
    (b"\xfd7zXZ", "packed with xz; unpack it, or use gzip or zip"),
    (b"\x28\xb5\x2f\xfd", "packed with zstd; unpack it, or use gzip or zip"),
    (b"PK\x03\x04", "a zip archive or a spreadsheet, not text"),
    (
        b"\xd0\xcf\x11\xe0",
        "an old spreadsheet or a document, or has a password; save it as xlsx or CSV",
    ),
    (b"7z\xbc\xaf", "packed with 7-Zip; unpack it, or use gzip or zip"),
    (b"Rar!\x1a", "packed with RAR; unpack it, or use gzip or zip"),
    (b"%PDF-", "a PDF document, not text"),
    (b"\xff\xfe\0\0", "in UTF-32; save it as UTF-8"),
    (b"\0\0\xfe\xff", "in UTF-32; save it as UTF-8"),
];

#[derive(Debug, PartialEq, thiserror::Error)]
#[error("the file is {0}")]
pub(crate) struct NotText(&'static str);

#[derive(Debug, PartialEq)]
pub(crate) struct Line {
    /// Counted from 1.
    pub number: u64,
    /// With plain spaces for all others, and without characters that cannot be seen.
    pub text: String,
    /// Only if it differs from `text`.
    written: Option<String>,
    /// If so, `text` is only its start.
    pub too_long: bool,
    /// It is the last, and has no line end.
    pub is_unended: bool,
}

impl Line {
    fn new(number: u64, capacity: usize) -> Self {
        let text = String::with_capacity(capacity);
        Self { number, text, written: None, too_long: false, is_unended: false }
    }

    /// For formats whose values may be any text.
    pub fn as_written(&self) -> &str {
        let written = self.written.as_ref().unwrap_or(&self.text);
        written.trim_matches(|it: char| it.is_whitespace() || UNSEEN.contains(&it))
    }

    /// `plain` is what `text` gets in its place.
    fn push(&mut self, written: &str, plain: &str) {
        if self.written.is_some() || written != plain {
            self.written.get_or_insert_with(|| self.text.clone()).push_str(written);
        }
        self.text.push_str(plain);
    }

    pub(crate) fn bytes(&self) -> usize {
        self.written.as_ref().unwrap_or(&self.text).len()
    }

    /// Whether it starts with `mark`, in any letter case, and even if a spreadsheet has quoted it.
    pub fn has_mark(&self, mark: &str) -> bool {
        let text = self.text.trim_start_matches([' ', '\t', '"']);
        text.get(..mark.len()).is_some_and(|start| start.eq_ignore_ascii_case(mark))
    }
}

pub(crate) struct Lines {
    line_bytes_max: usize,
    unsniffed: Vec<u8>,
    encoding: Option<&'static Encoding>,
    decoder: Option<Decoder>,
    current: Line,
    previous: char,
}

impl Lines {
    pub fn new(line_bytes_max: usize) -> Self {
        let current = Line::new(1, 0);
        Self {
            line_bytes_max,
            unsniffed: Vec::new(),
            encoding: None,
            decoder: None,
            current,
            previous: ' ',
        }
    }

    /// For a file that is known to be in this encoding, unless it starts with a byte-order mark.
    pub fn in_encoding(self, encoding: &'static Encoding) -> Self {
        Self { encoding: Some(encoding), ..self }
    }

    /// The lines that `bytes` complete.
    pub fn push(&mut self, bytes: &[u8], is_last: bool) -> Result<Vec<Line>, NotText> {
        let Some(decoder) = &mut self.decoder else {
            self.unsniffed.extend_from_slice(bytes);
            // A first line that is plain text settles it, so a pipe need not fill before it is read.
            let is_plain = |byte: &u8| byte.is_ascii_graphic() || byte.is_ascii_whitespace();
            let first_line =
                self.unsniffed.split_inclusive(|byte| *byte == b'\n').next().unwrap_or_default();
            let settled = first_line.len() > 8
                && first_line.ends_with(b"\n")
                && first_line.iter().all(is_plain);
            if self.unsniffed.len() < SNIFF_BYTES && !is_last && !settled {
                return Ok(Vec::new());
            }
            let telling = if settled { first_line } else { &self.unsniffed };
            let sniffed = sniff(&telling[..telling.len().min(SNIFF_BYTES)])?;
            self.decoder = Some(self.encoding.unwrap_or(sniffed).new_decoder());
            let start = std::mem::take(&mut self.unsniffed);
            return self.push(&start, is_last);
        };
        let mut text =
            String::with_capacity(decoder.max_utf8_buffer_length(bytes.len()).unwrap_or_default());
        // Commands are ASCII, so bytes of a legacy code page can only be in comments or bad lines.
        _ = decoder.decode_to_string(bytes, &mut text, is_last);

        let mut lines = Vec::new();
        let mut rest = text.as_str();
        while let Some(character) = rest.chars().next() {
            if let plain @ 1.. = plain_bytes(rest.as_bytes()) {
                let room = self.line_bytes_max.saturating_sub(self.current.bytes());
                self.current.push(&rest[..plain.min(room)], &rest[..plain.min(room)]);
                self.current.too_long |= plain > room;
                (self.previous, rest) = (' ', &rest[plain..]);
                continue;
            }
            let written;
            (written, rest) = rest.split_at(character.len_utf8());
            match (std::mem::replace(&mut self.previous, character), character) {
                ('\r' | '\0', '\n') | ('\0', '\r') | ('\r' | '\n' | '\0', '\0') => {}
                (_, '\n' | '\r' | '\0') => lines.push(self.end_line()),
                _ if self.current.bytes() >= self.line_bytes_max => self.current.too_long = true,
                _ if UNSEEN.contains(&character) => self.current.push(written, ""),
                _ if character.is_whitespace() && character != '\t' => {
                    self.current.push(written, " ")
                }
                _ => self.current.push(written, written),
            }
        }
        if is_last && !self.current.text.is_empty() {
            lines.push(Line { is_unended: true, ..self.end_line() });
        }
        Ok(lines)
    }

    fn end_line(&mut self) -> Line {
        let next = Line::new(self.current.number + 1, self.current.text.len());
        std::mem::replace(&mut self.current, next)
    }
}

/// How many bytes at its start are printable ASCII.
fn plain_bytes(text: &[u8]) -> usize {
    const AT_ONCE: usize = 16;
    let is_plain = |byte: &u8| (b' '..=b'~').contains(byte);
    let are_plain = |some: &&[u8; AT_ONCE]| some.iter().fold(true, |all, it| all & is_plain(it));
    let known = text.as_chunks().0.iter().take_while(are_plain).count() * AT_ONCE;
    known + text[known..].iter().take_while(|byte| is_plain(byte)).count()
}

/// A part of [`Line::as_written`], as it stands in the line's text.
pub(crate) fn plain(written: &str) -> String {
    written.replace(UNSEEN, "").replace(|it: char| it.is_whitespace() && it != '\t', " ")
}

/// A whole small file, with its lines ended by line feeds.
pub(crate) fn decode_text(bytes: &[u8]) -> Result<String, NotText> {
    let (text, ..) = sniff(&bytes[..bytes.len().min(SNIFF_BYTES)])?.decode(bytes);
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

/// The encoding to assume. A byte-order mark overrides it in the decoder.
pub(super) fn sniff(start: &[u8]) -> Result<&'static Encoding, NotText> {
    if let Some((_, what)) = NOT_TEXT.iter().find(|(magic, _)| start.starts_with(magic)) {
        return Err(NotText(what));
    }
    let mostly_zero_from = |offset: usize| {
        let zeros = start.iter().skip(offset).step_by(2).filter(|byte| **byte == 0).count();
        zeros * 4 > start.len()
    };
    let is_control = |byte: &&u8| matches!(byte, 1..=8 | 14..=25 | 28..=31);
    match (mostly_zero_from(0), mostly_zero_from(1)) {
        _ if Encoding::for_bom(start).is_some() => Ok(UTF_8),
        (false, true) => Ok(UTF_16LE),
        (true, false) => Ok(UTF_16BE),
        (false, false) if start.iter().filter(is_control).count() * 20 <= start.len().max(100) => {
            Ok(UTF_8)
        }
        _ => Err(NotText("binary, not text")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(bytes: &[u8], piece_bytes: usize) -> Result<Vec<(u64, String)>, NotText> {
        let mut lines = Lines::new(1000);
        let mut read = Vec::new();
        for piece in bytes.chunks(piece_bytes) {
            read.extend(lines.push(piece, false)?);
        }
        read.extend(lines.push(&[], true)?);
        Ok(read.into_iter().map(|line| (line.number, line.text)).collect())
    }

    #[test]
    fn a_file_reads_alike_however_it_was_saved_and_cut() {
        let clean = "one\n\nthree é\n".repeat(100);
        let expected = read(clean.as_bytes(), usize::MAX).unwrap();
        assert_eq!(expected[..3], [(1, "one".into()), (2, String::new()), (3, "three é".into())]);
        let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| {
            text.encode_utf16().flat_map(bytes).collect::<Vec<u8>>()
        };
        let with_mark = format!("\u{feff}{clean}");
        let files = [
            with_mark.clone().into_bytes(),
            clean.replace('\n', "\r\n").into_bytes(),
            clean.replace('\n', "\r").into_bytes(),
            clean.replace("e\n", "e\0\n").into_bytes(),
            clean.replace(' ', "\u{a0}").into_bytes(),
            clean.trim_end().into(),
            format!("{clean}\u{1a}").into_bytes(),
            utf16(&with_mark, u16::to_le_bytes),
            utf16(&with_mark, u16::to_be_bytes),
            utf16(&clean, u16::to_le_bytes),
            utf16(&clean, u16::to_be_bytes),
        ];
        for (number, file) in files.iter().enumerate() {
            for piece_bytes in [1, 7, usize::MAX] {
                assert_eq!(
                    read(file, piece_bytes).unwrap(),
                    expected,
                    "file {number}, pieces of {piece_bytes}"
                );
            }
        }
    }

    #[test]
    fn a_plain_first_line_settles_it_however_much_comes_with_it() {
        let file = b"the first line\n\x01\x02\x03\x04\x05\x06\n";
        assert_eq!(read(file, usize::MAX).unwrap(), read(file, 1).unwrap());
    }

    #[test]
    fn a_long_line_is_cut_and_the_next_is_whole() {
        let lines = Lines::new(4).push(b"12345678\n1234\n", true).unwrap();
        let lines: Vec<_> = lines.iter().map(|line| (line.text.as_str(), line.too_long)).collect();
        assert_eq!(lines, [("1234", true), ("1234", false)]);
    }

    #[test]
    fn what_is_not_text_is_named() {
        assert_eq!(
            read(b"PK\x03\x04abc", 2),
            Err(NotText("a zip archive or a spreadsheet, not text"))
        );
        assert_eq!(read(&Vec::from_iter(0..=255), 9), Err(NotText("binary, not text")));
    }
}
