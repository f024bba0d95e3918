//! Taking a file out of its containers: gzip, zip and xlsx, one inside another.
//!
//! A zip is read from its end, so it and its member go to files that have no name, and vanish with the job.

use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use zip::ZipArchive;

use super::members::{choose, damaged, no_room};
use super::stored::Stored;
use super::{ZIP_MAGICS, gunzipped, limits, unreadable, workbook};
use crate::bulk::ledger::Entry;
use crate::bulk::{Error, Result};
use crate::engine::store::{ScratchReader, scratch_file};
use crate::engine::txn::Engine;

const DEPTH_MAX: usize = 3;

enum Origin {
    Stored(Stored),
    File(Arc<File>),
}

/// It can be read any number of times.
pub(crate) struct Content {
    origin: Origin,
    /// Of the file as it came.
    size: u64,
    scratch: PathBuf,
    /// That of the file, or of the member that was taken out of it.
    pub name: String,
    /// What was chosen, if there was a choice.
    pub member: Option<String>,
    /// It is then CSV in UTF-8, with a line for each row.
    pub is_sheet: bool,
}

impl Content {
    /// `member` names a file in a zip, or a sheet.
    pub(in crate::bulk) fn of_job(
        engine: &Engine,
        entry: &Entry,
        member: Option<&str>,
    ) -> Result<Self> {
        let origin = Origin::Stored(Stored::of(engine, entry));
        Self::new(origin, entry.job.bytes, &entry.job.name, &engine.scratch_folder()).unpack(member)
    }

    pub fn of_file(file: File, name: &str, member: Option<&str>) -> Result<Self> {
        let size = file.metadata().map_err(no_room)?.len();
        Self::new(Origin::File(file.into()), size, name, &std::env::temp_dir()).unpack(member)
    }

    fn new(origin: Origin, size: u64, name: &str, scratch: &Path) -> Self {
        Self {
            origin,
            size,
            scratch: scratch.into(),
            name: name.into(),
            member: None,
            is_sheet: false,
        }
    }

    pub fn bytes(&self) -> Result<Box<dyn Read + Send>> {
        let raw: Box<dyn Read + Send> = match &self.origin {
            Origin::Stored(stored) => Box::new(stored.clone()),
            Origin::File(file) => Box::new(ScratchReader::new(file.clone(), 0..u64::MAX)),
        };
        gunzipped(raw, self.size)
    }

    /// What `fill` has written.
    fn spool(&self, fill: impl FnOnce(&mut dyn Write) -> Result<()>) -> Result<File> {
        let mut file =
            BufWriter::with_capacity(256 << 10, scratch_file(&self.scratch).map_err(no_room)?);
        fill(&mut file)?;
        file.into_inner().map_err(|error| no_room(error.into()))
    }

    fn unpack(mut self, mut wanted: Option<&str>) -> Result<Self> {
        for _ in 0..DEPTH_MAX {
            let mut magic = Vec::new();
            self.bytes()?.take(4).read_to_end(&mut magic).map_err(unreadable)?;
            if !ZIP_MAGICS.contains(&&*magic) {
                // The same feed may serve a file that has been unpacked by hand.
                return Ok(self);
            }
            let whole = self.spool(|file| copy(&mut self.bytes()?, file, unreadable))?;
            let mut zip = ZipArchive::new(BufReader::new(whole)).map_err(damaged)?;
            if workbook::is_one(&zip)? {
                limits::check(
                    zip.decompressed_size().map_or(0, |it| it.try_into().unwrap_or(u64::MAX)),
                    self.size,
                )?;
                let mut sheet = None;
                let rows = self.spool(|file| {
                    workbook::write_csv(&mut zip, wanted, self.size, file).map(|name| sheet = name)
                })?;
                return Ok(Self {
                    origin: Origin::File(rows.into()),
                    member: sheet.or(self.member),
                    is_sheet: true,
                    ..self
                });
            }
            let is_content = |name: &&str| {
                !name.ends_with('/')
                    && !name
                        .split('/')
                        .any(|it| it == "__MACOSX" || it.starts_with("._") || it == ".DS_Store")
            };
            let names = Vec::from_iter(zip.file_names().filter(is_content));
            let name = match choose(&names, wanted, "member") {
                Ok(place) => {
                    wanted = None;
                    names[place].to_owned()
                }
                // It may name what lies deeper.
                Err(_) if matches!(names[..], [only] if [".zip", ".xlsx"].iter().any(|it| only.ends_with(it))) => {
                    names[0].into()
                }
                Err(error) => return Err(error),
            };
            self.member = (names.len() > 1).then(|| name.clone()).or(self.member.take());
            let member = self.spool(|file| {
                let member = zip.by_name(&name).map_err(damaged)?;
                let size = member.size();
                limits::check(size, self.size)?;
                // A byte more lets it reach its end, where its checksum is checked.
                let mut member = member.take(size + 1);
                copy(&mut member, file, damaged)?;
                if member.limit() == 1 {
                    Ok(())
                } else {
                    Err(damaged("a member has not the size that it claims"))
                }
            })?;
            (self.origin, self.name) = (Origin::File(member.into()), name);
        }
        Err(Error::Invalid(format!("the file has archives {DEPTH_MAX} deep in one another")))
    }
}

fn copy(
    from: &mut dyn Read,
    to: &mut dyn Write,
    explain: impl Fn(io::Error) -> Error,
) -> Result<()> {
    let mut buffer = vec![0; 64 << 10];
    loop {
        match from.read(&mut buffer).map_err(&explain)? {
            0 => return Ok(()),
            read => to.write_all(&buffer[..read]).map_err(no_room)?,
        }
    }
}
