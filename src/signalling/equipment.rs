//! An equipment check, as 5G, S13 and MAP all make it.

use std::net::SocketAddr;

use crate::dsm::{Lookup, NoAnswer};
use crate::models::Question;
use crate::proto::v1::Equipment;
use crate::proto::v1::answer::Found;
use crate::proto::v1::question::About;
use crate::proto::v1::verdict::List;
use crate::values::keywords;

keywords! {
    /// The first three are in the order of their numbers in S13 and MAP.
    Standing { White = "white", Black = "black", Grey = "grey", Unknown = "unknown" }
}

keywords! {
    /// What a handset counts as if it is on no list, or with the last, if it is not on the white one.
    Unlisted { White = "white", Unknown = "unknown", UnknownUnlessWhite = "unknown-unless-white" }
}

#[derive(Clone)]
pub(crate) struct Register {
    pub lookup: Lookup,
    pub unlisted: Unlisted,
    /// The answer for every handset, whatever the lists say.
    pub forced: Option<Standing>,
    pub ignores_imsi: bool,
}

pub(super) enum Unchecked {
    Invalid(String),
    Refused(NoAnswer),
}

impl Register {
    /// Equipment without an IMEI is on no list. `imsi` may be empty.
    pub(super) fn check(
        &self,
        imei: Option<&str>,
        imsi: &str,
        asker: SocketAddr,
    ) -> Result<Standing, Unchecked> {
        let imsi = if self.ignores_imsi { "" } else { imsi };
        let about =
            imei.map(|it| About::Equipment(Equipment { imei: it.into(), imsi: imsi.into() }));
        let question = about.as_ref().map(Question::new).transpose().map_err(Unchecked::Invalid)?;
        let answers = self.lookup.answer(question.as_slice(), Some(asker));
        let standing = match answers.map_err(Unchecked::Refused)?.pop().and_then(|it| it.found) {
            Some(Found::Verdict(verdict)) => match verdict.list() {
                _ if self.unlisted == Unlisted::UnknownUnlessWhite && !verdict.on_white_list => {
                    Standing::Unknown
                }
                List::White => Standing::White,
                List::Black => Standing::Black,
                List::Gray => Standing::Grey,
            },
            _ if self.unlisted == Unlisted::White => Standing::White,
            _ => Standing::Unknown,
        };
        Ok(self.forced.unwrap_or(standing))
    }
}
