//! SCCP without connections (ITU-T Q.713): its messages and its addresses.

use std::fmt;

use crate::signalling::digits::{pack, unpack};

const UDT: u8 = 0x09;
const UDTS: u8 = 0x0a;
const XUDT: u8 = 0x11;
const XUDTS: u8 = 0x12;
const RETURN_ON_ERROR: u8 = 0x80;
pub(super) const HOPS_MAX: u8 = 15;
const SEGMENTATION: u8 = 0x10;

const HAS_POINT_CODE: u8 = 0x01;
const HAS_SSN: u8 = 0x02;
const ROUTES_ON_SSN: u8 = 0x40;
const NATIONAL_USE: u8 = 0x80;

pub(super) mod ssn {
    pub const MANAGEMENT: u8 = 1;
    pub const HLR: u8 = 6;
    pub const MSC: u8 = 8;
    pub const EIR: u8 = 9;
    pub const CAP: u8 = 146;
    pub const SCF: u8 = 147;
    pub const INAP: [u8; 2] = [241, 12];
}

pub(super) mod plan {
    pub const E164: u8 = 1;
    pub const E212: u8 = 6;
    pub const E214: u8 = 7;
}

/// ISUP has the same.
pub(super) mod nature {
    pub const SUBSCRIBER: u8 = 1;
    pub const NATIONAL: u8 = 3;
    pub const INTERNATIONAL: u8 = 4;
}

/// Why a message is returned.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Cause {
    NoTranslation = 1,
    SubsystemFailure = 3,
    Unequipped = 4,
    NetworkFailure = 5,
    Congestion = 6,
    LocalError = 9,
    CannotReassemble = 10,
    HopCounter = 12,
}

/// A form has only some of the fields: 1 the nature, 2 the type, 3 the type and the plan, and 4 all.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Title {
    pub form: u8,
    pub translation_type: Option<u8>,
    pub plan: Option<u8>,
    pub nature: Option<u8>,
    pub digits: String,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Address {
    pub routes_on_ssn: bool,
    pub is_of_national_use: bool,
    pub point_code: Option<u16>,
    pub ssn: Option<u8>,
    pub title: Option<Title>,
}

#[derive(Clone, Copy)]
pub(super) struct Message<'a> {
    /// With it, `class` is a cause.
    pub is_return: bool,
    pub class: u8,
    /// Only the extended messages have this, and options.
    pub hops: Option<u8>,
    pub called: &'a [u8],
    pub calling: &'a [u8],
    pub data: &'a [u8],
    pub options: &'a [u8],
}

impl Title {
    pub fn international(plan: u8, digits: String) -> Self {
        let (translation_type, nature) = (Some(0), Some(nature::INTERNATIONAL));
        Self { form: 4, translation_type, plan: Some(plan), nature, digits }
    }

    fn read(form: u8, mut bytes: &[u8]) -> Option<Self> {
        let mut field = |forms: &[u8]| match forms.contains(&form) {
            true => bytes.split_off_first().copied().map(Some),
            false => Some(None),
        };
        let (translation_type, plan, nature) =
            (field(&[2, 3, 4])?, field(&[3, 4])?, field(&[1, 4])?);
        let is_odd = plan.map_or(nature >= Some(0x80), |plan| plan & 0xf == 1);
        let mut digits = unpack(bytes);
        digits.truncate(digits.len().saturating_sub(is_odd.into()));
        let (plan, nature) = (plan.map(|it| it >> 4), nature.map(|it| it & 0x7f));
        (form <= 4).then_some(Self { form, translation_type, plan, nature, digits })
    }

    fn write(&self, out: &mut Vec<u8>) {
        let is_odd = self.digits.len() % 2 == 1;
        out.extend(self.translation_type);
        out.extend(self.plan.map(|plan| plan << 4 | if is_odd { 1 } else { 2 }));
        out.extend(self.nature.map(|nature| nature | u8::from(is_odd && self.form == 1) << 7));
        out.extend(pack(&self.digits, 0));
    }

    /// Form 2 cannot say that its last half octet is no digit.
    pub fn without_filler(&self) -> Option<Self> {
        let digits = self.digits.strip_suffix('0').filter(|_| self.form == 2)?.into();
        Some(Self { digits, ..*self })
    }

    /// Its last 0 is a filler if it ends as `number` does only without that. Their starts may differ by a prefix.
    pub fn drop_filler_of(&mut self, number: &str) {
        let end = &number[number.len().saturating_sub(6)..];
        let bare = self.without_filler().filter(|it| it.digits.ends_with(end));
        if let Some(bare) = bare.filter(|_| !self.digits.ends_with(end)) {
            *self = bare;
        }
    }

    /// Gives it the form that has every field.
    pub fn widen(&mut self) {
        self.form = 4;
        self.translation_type.get_or_insert(0);
        self.plan.get_or_insert(plan::E164);
        self.nature.get_or_insert(nature::INTERNATIONAL);
    }
}

impl Address {
    pub fn of(ssn: u8, title: Title) -> Self {
        Self { ssn: Some(ssn), title: Some(title), ..Self::default() }
    }

    pub fn at(point_code: u16, ssn: u8) -> Self {
        Self {
            routes_on_ssn: true,
            point_code: Some(point_code),
            ssn: Some(ssn),
            ..Self::default()
        }
    }

    pub fn read(mut bytes: &[u8]) -> Option<Self> {
        let indicator = *bytes.split_off_first()?;
        let mut field = |flag, length| match indicator & flag {
            0 => Some(None),
            _ => bytes.split_off(..length).map(Some),
        };
        let (point_code, ssn) = (field(HAS_POINT_CODE, 2)?, field(HAS_SSN, 1)?);
        Some(Self {
            routes_on_ssn: indicator & ROUTES_ON_SSN != 0,
            is_of_national_use: indicator & NATIONAL_USE != 0,
            point_code: point_code.map(|it| u16::from_le_bytes([it[0], it[1] & 0x3f])),
            ssn: ssn.map(|it| it[0]),
            title: match indicator >> 2 & 0xf {
                0 => None,
                form => Some(Title::read(form, bytes)?),
            },
        })
    }

    pub fn bytes(&self) -> Vec<u8> {
        let flags = [
            (self.point_code.is_some(), HAS_POINT_CODE),
            (self.ssn.is_some(), HAS_SSN),
            (self.routes_on_ssn, ROUTES_ON_SSN),
            (self.is_of_national_use, NATIONAL_USE),
        ];
        let form = self.title.as_ref().map_or(0, |title| title.form << 2);
        let mut out = Vec::with_capacity(24);
        out.push(flags.iter().filter(|it| it.0).fold(form, |all, it| all | it.1));
        out.extend(self.point_code.iter().flat_map(|it| it.to_le_bytes()));
        out.extend(self.ssn);
        self.title.iter().for_each(|title| title.write(&mut out));
        out
    }
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::NoTranslation => "there is no route for it",
            Self::SubsystemFailure => "the card has no copy that it can trust",
            Self::Unequipped => "its subsystem is not served",
            Self::NetworkFailure | Self::Congestion => "no link can take it",
            Self::LocalError => "it would be too long",
            Self::CannotReassemble => "it is a segment",
            Self::HopCounter => "it would loop, or go to the card's own point code",
        })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        if let Some(title) = &self.title {
            write!(f, "title {} ", title.digits)?;
            let fields =
                [("type", title.translation_type), ("plan", title.plan), ("nature", title.nature)];
            fields
                .iter()
                .try_for_each(|(name, it)| it.map_or(Ok(()), |it| write!(f, "{name} {it} ")))?;
        }
        let by = if self.routes_on_ssn { "SSN" } else { "title" };
        write!(f, "SSN {} routed on the {by}", self.ssn.unwrap_or(0))
    }
}

impl<'a> Message<'a> {
    /// A UDT that asks to be returned if it cannot be delivered.
    pub fn new(called: &'a [u8], calling: &'a [u8], data: &'a [u8]) -> Self {
        Self {
            is_return: false,
            class: RETURN_ON_ERROR,
            hops: None,
            called,
            calling,
            data,
            options: &[],
        }
    }

    pub fn read(bytes: &'a [u8]) -> Option<Self> {
        let [kind @ (UDT | UDTS | XUDT | XUDTS), class, third, ..] = *bytes else { return None };
        let hops = (kind >= XUDT).then_some(third);
        let first_pointer = 2 + usize::from(hops.is_some());
        let pointed = |place: usize| {
            let at = first_pointer + place;
            bytes.get(at + usize::from(*bytes.get(at).filter(|it| **it > 0)?)..)
        };
        let part = |place| {
            pointed(place)?.split_first().and_then(|(length, it)| it.get(..usize::from(*length)))
        };
        let is_return = matches!(kind, UDTS | XUDTS);
        let options = hops.and_then(|_| pointed(3)).unwrap_or_default();
        let message = Self {
            is_return,
            class,
            hops,
            called: part(0)?,
            calling: part(1)?,
            data: part(2)?,
            options,
        };
        (is_return || class & 0xf <= 1).then_some(message)
    }

    /// `None` if it is too long for its pointers.
    pub fn bytes(&self) -> Option<Vec<u8>> {
        let kind = if self.hops.is_some() { XUDT } else { UDT } + u8::from(self.is_return);
        let parts = [self.called, self.calling, self.data];
        let mut out = Vec::with_capacity(16 + parts.iter().map(|it| it.len()).sum::<usize>());
        out.extend([kind, self.class].into_iter().chain(self.hops));
        let mut pointer = if self.hops.is_some() { 4 } else { 3 };
        for part in parts {
            out.push(pointer.try_into().ok()?);
            pointer += part.len();
        }
        if self.hops.is_some() {
            out.push(if self.options.is_empty() { 0 } else { pointer.try_into().ok()? });
        }
        for part in parts {
            out.push(part.len().try_into().ok()?);
            out.extend_from_slice(part);
        }
        out.extend_from_slice(self.options);
        Some(out)
    }

    /// Whether its data is only a part.
    pub fn is_segment(&self) -> bool {
        let mut rest = self.options;
        while let [name @ 1..=u8::MAX, length, after @ ..] = rest {
            if *name == SEGMENTATION {
                // The first, with none to follow, is all.
                return after.first().is_none_or(|octet| octet & 0x8f != 0x80);
            }
            rest = after.get(usize::from(*length)..).unwrap_or_default();
        }
        false
    }

    pub fn reply(&self, from: &'a [u8], data: &'a [u8]) -> Self {
        let hops = self.hops.map(|_| HOPS_MAX);
        Self { hops, called: self.calling, calling: from, data, options: &[], ..*self }
    }

    /// `None` unless it has asked for that.
    pub fn returned(&self, cause: Cause) -> Option<Self> {
        let is_asked = !self.is_return && self.class & RETURN_ON_ERROR != 0;
        let reply = self.reply(self.called, self.data);
        is_asked.then_some(Self {
            is_return: true,
            class: cause as u8,
            options: self.options,
            ..reply
        })
    }
}
