//! What `make fuzz` does with its input, for each parser of ours. Only fuzzing and test builds have it.

use std::io::Write;
use std::sync::LazyLock;

use bytes::Bytes;
use prost::Message;
use tempfile::TempDir;

use crate::bulk::{Content, Feed, Formats, LINE_BYTES_MAX, guess};
use crate::dsm::{Card, Copy, Lookup};
use crate::engine::store::{Head, Store, Tallies, View, backup};
use crate::engine::txn::{Changes, Draft};
use crate::front::Flaw;
use crate::front::settings::{Change, DECLARED, Settings};
use crate::front::{Command, Parsed};
use crate::models::{self, Question, convert};
use crate::net::{self, Named};
use crate::proto::v1::question::About;
use crate::proto::v1::{self as pb, Equipment, ImportOptions, Rows};
use crate::signalling::equipment::Register;
use crate::signalling::{diameter, sip, ss7};
use crate::text::Lines;
use crate::text::xml::Element;
use crate::values::Number;

/// A file of any format, or PDBI requests. The first byte picks the options and number prefixes.
pub fn pdbi(input: &[u8]) {
    let Some((&choice, file)) = input.split_first() else { return };
    let settings = Settings {
        dn_prefix: Number::parse("49").filter(|_| choice & 1 == 1),
        ..Settings::default()
    };
    let options = ImportOptions {
        update: choice & 2 == 2,
        format: ["", "pdbi", "delimited", "csv"][usize::from(choice >> 2 & 3)].into(),
        dialect: ["", "epap", "udr", "full"][usize::from(choice >> 4 & 3)].into(),
        ..Default::default()
    };
    import(&options, file, &settings);
}

fn import(options: &ImportOptions, file: &[u8], settings: &Settings) {
    let lines = Lines::new(LINE_BYTES_MAX).push(file, true).unwrap_or_default();
    if let Ok(mut reader) = models::Formats.reader(options, "", &lines, settings) {
        lines.iter().for_each(|line| reader.read(line, &mut |_, _| {}));
    }
}

/// A message of either interface, whose answer must be XML again, or a file. The first byte picks its format.
pub fn sds(input: &[u8]) {
    let Some((&choice, message)) = input.split_first() else { return };
    for answer in models::xml_refusals(message) {
        if let Err(malformed) = Element::parse(&answer) {
            // An answer that repeats its request is a little larger.
            assert!(
                malformed.why.contains("deeper") || malformed.why.contains("more than"),
                "{answer}"
            );
        }
    }
    _ = models::cut_xml_message(&mut message.into());
    let format = [
        "xml",
        "csv",
        "subscriber",
        "destination",
        "naiuser",
        "imsi",
        "externalidentifier",
        "imsiprefix",
    ];
    let format = format!("sds-{}", format[usize::from(choice) % format.len()]);
    import(&ImportOptions { format, ..Default::default() }, message, &Settings::default());
}

/// A file of requests, each of which is run, or of records to convert.
pub fn udr(input: &[u8]) {
    static EMPTY: LazyLock<(View, TempDir)> = LazyLock::new(|| {
        let folder = TempDir::new().expect("there is room for a folder");
        (Store::open(folder.path()).expect("it is empty").view(), folder)
    });
    _ = convert::convert(input, &mut std::io::sink(), convert::Options::default());
    let (options, settings) =
        (ImportOptions { format: "ixml".into(), ..Default::default() }, Settings::default());
    let (lines, mut changes) =
        (Lines::new(LINE_BYTES_MAX).push(input, true).unwrap_or_default(), Changes::default());
    let Ok(mut reader) = models::Formats.reader(&options, "", &lines, &settings) else { return };
    let mut run = |_: &str, command: Parsed| {
        let attempt = |it: Box<dyn Command>| {
            Draft::attempt(&EMPTY.0, &Tallies::default(), &mut changes, |draft| {
                it.execute(draft, &settings)
            })
        };
        assert!(!command.and_then(attempt).is_err_and(|failure| failure.flaw == Flaw::NodeFault));
    };
    lines.iter().for_each(|line| reader.read(line, &mut run));
}

/// A feed, a NUL and a file for it, in any container.
pub fn feed(input: &[u8]) {
    let (text, file) = input.split_at(input.iter().position(|byte| *byte == 0).unwrap_or(0));
    let mut saved = tempfile::tempfile().expect("there is room for a file");
    saved.write_all(file.strip_prefix(&[0]).unwrap_or(file)).expect("it takes what is written");
    let Ok(content) = Content::of_file(saved, "file", None) else { return };
    _ = guess(&content);
    let source = pb::Feed { text: String::from_utf8_lossy(text).into(), ..Default::default() };
    if let Ok(feed) = Feed::parse(&source, models::catalogs()) {
        _ = feed.read_through(&content);
    }
}

/// A text file, which must read the same in whatever pieces it comes. The first byte is their size.
pub fn text(input: &[u8]) {
    let Some((size, file)) = input.split_first() else { return };
    let read = |size: usize| {
        let (mut reader, mut lines) = (Lines::new(40), Vec::new());
        for piece in file.chunks(size) {
            lines.extend(reader.push(piece, false).ok()?);
        }
        lines.extend(reader.push(&[], true).ok()?);
        Some(lines)
    };
    assert_eq!(read(usize::from(*size) + 1), read(usize::MAX));
}

/// A setting's value, which must read back as it is shown, or a flag's. The first byte picks the setting.
pub fn settings(input: &[u8]) {
    let Some((which, text)) = input.split_first() else { return };
    let (setting, text) =
        (&DECLARED[usize::from(*which) % DECLARED.len()], String::from_utf8_lossy(text));
    let mut settings = Settings::default();
    for change in [Change::Set, Change::Add, Change::Remove] {
        if settings.change(setting, &change(text.to_string())).is_ok() {
            let (shown, mut again) = (settings.show(setting), Settings::default());
            again.change(setting, &Change::Set(shown.clone())).expect("what is shown can be set");
            assert_eq!(again.show(setting), shown);
        }
    }
    _ = (text.parse::<Named>(), net::parse_range(&text));
}

/// A backup after its first line, or the head of the tables.
pub fn backup(input: &[u8]) {
    let file = [&backup::start(&Default::default()), input].concat();
    _ = backup::read(&*file).map(|chunks| chunks.take_while(Result::is_ok).count());
    _ = (backup::read(input).map(drop), Head::decode(input));
}

/// Rows of the stream as a card takes them, and then look-ups of whatever they name.
pub fn rows(input: &[u8]) {
    let (Ok(all), mut copy) = (Rows::decode(Bytes::copy_from_slice(input)), Copy::new(1)) else {
        return;
    };
    _ = Copy::new(1).add(&all);
    let rows = all.rows;
    rows.chunks(1).for_each(|row| _ = copy.change(row));
    for row in &rows {
        let digits = String::from_iter(row.key.iter().skip(1).map(|byte| format!("{byte:02x}")));
        for number in (0..digits.len()).map(|start| digits[start..].to_owned()) {
            let handset = Equipment { imei: number.clone(), imsi: String::new() };
            for about in [About::Dn(number.clone()), About::Imsi(number), About::Equipment(handset)]
            {
                _ = Question::new(&about).map(|question| question.answer(&copy));
            }
        }
    }
    let removals = Vec::from_iter(rows.into_iter().map(|row| pb::Row { value: None, ..row }));
    copy.change(&removals).expect("any row can be removed");
    assert_eq!((copy.rows(), copy.checksum(), copy.bytes()), (0, 0, 0));
}

/// A card with an empty copy.
fn register() -> Register {
    let card = Card::new("east".into(), 1, None);
    card.take(Copy::new(1));
    let lookup = Lookup { card, eir_log: None, meter: Default::default() };
    Register { lookup, unlisted: Default::default(), forced: None, ignores_imsi: false }
}

/// A message of Diameter, or Sh's XML.
pub fn diameter(input: &[u8]) {
    diameter::fuzz(input, &register());
}

pub fn sip(input: &[u8]) {
    sip::fuzz(input, register().lookup);
}

/// A message of M3UA, or of SCCP.
pub fn ss7(input: &[u8]) {
    ss7::fuzz(input, register());
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn every_target_survives_the_transcripts_with_random_damage() {
        let mut random = StdRng::seed_from_u64(1);
        for file in ["tests/transcripts/epap", "tests/transcripts/sds"]
            .iter()
            .flat_map(|it| std::fs::read_dir(it).unwrap())
        {
            let transcript = std::fs::read_to_string(file.unwrap().path()).unwrap();
            for request in transcript.lines().filter_map(|line| line.strip_prefix('>')) {
                let mut input = request.as_bytes().to_vec();
                for _ in 0..input.len().min(3) {
                    let place = random.random_range(0..input.len());
                    input[place] = random.random();
                    [pdbi, sds, udr, feed, text, settings, backup, rows]
                        .iter()
                        .for_each(|target| target(&input));
                }
            }
        }
    }

    #[test]
    fn the_targets_of_signalling_survive_their_samples_with_random_damage() {
        let vectors = std::fs::read_to_string("tests/samples/signalling/vectors.txt").unwrap();
        let octets = |hex: &str| {
            let octet = |at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap();
            Vec::from_iter((0..hex.len()).step_by(2).map(octet))
        };
        let mut samples =
            Vec::from_iter(vectors.lines().filter_map(|it| it.strip_prefix("> ")).map(octets));
        let invite = std::fs::read("tests/samples/signalling/invite.sip").unwrap();
        samples.extend(std::iter::repeat_n(invite, 10));
        let mut random = StdRng::seed_from_u64(1);
        for sample in samples.iter().cycle().take(samples.len() * 200) {
            let mut input = sample.clone();
            for _ in 0..3 {
                let (place, other) =
                    (random.random_range(0..input.len()), random.random_range(0..input.len()));
                input[place] = if random.random() { random.random() } else { input[other] };
                [diameter, sip, ss7].iter().for_each(|target| target(&input));
            }
        }
    }
}
