//! Writing replies and commands, spelled exactly as clients expect.

use std::fmt::{Display, Write as _};

use super::{Dialect, Style};
use crate::models::epap::code::{Code, Detail, Refusal};
use crate::models::epap::command::Extent;
use crate::models::epap::query::Item;
use crate::models::epap::records::{
    DigitAction, Dn, Entity, Given, Imei, Imsi, Kind, LIST_LABELS, Lists, PcType, Routing,
    RoutingFields,
};
use crate::values::{Keyword, Numbered, Span};

/// So that a refusal fits the smallest `rspsize`.
const QUOTED_CHARS_MAX: usize = 800;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Reply {
    pub code: Code,
    /// What stands inside `data (…)`. If empty, there is no data section.
    pub data: String,
}

impl From<Code> for Reply {
    fn from(code: Code) -> Self {
        Self { code, data: String::new() }
    }
}

impl Reply {
    /// The most that [`Self::render`] and a terminator add to the data.
    pub const FRAME_BYTES: usize = "rsp (iid 4294967295, rc 1016, data ())\0".len();

    pub fn success(data: String) -> Self {
        Self { code: Code::Success, data }
    }

    /// As the error log has it.
    pub fn to_error(&self) -> String {
        format!("{} {} {}", self.code as u32, self.code.name(), self.data).trim_end().into()
    }

    pub fn render(&self, label: &str, iid: Option<u32>, text: &mut String) {
        Fields::after(text).group(label, |fields| {
            fields.optional("iid", iid).field("rc", self.code as u32);
            if !self.data.is_empty() {
                fields.group("data", |data| _ = data.value(&self.data));
            }
        });
    }
}

/// Writes a list of `label value`, with commas between.
pub(crate) struct Fields<'a> {
    text: &'a mut String,
    started: bool,
}

/// The text of a list of fields.
pub(crate) fn fields(fill: impl FnOnce(&mut Fields)) -> String {
    let mut text = String::new();
    fill(&mut Fields::after(&mut text));
    text
}

impl<'a> Fields<'a> {
    pub fn after(text: &'a mut String) -> Self {
        Self { text, started: false }
    }

    pub fn value(&mut self, value: impl Display) -> &mut Self {
        if std::mem::replace(&mut self.started, true) {
            self.text.push_str(", ");
        }
        _ = write!(self.text, "{value}");
        self
    }

    pub fn field(&mut self, label: impl Display, value: impl Display) -> &mut Self {
        self.value(format_args!("{label} {value}"))
    }

    pub fn optional(&mut self, label: &str, value: Option<impl Display>) -> &mut Self {
        match value {
            Some(value) => self.field(label, value),
            None => self,
        }
    }

    /// `label (…)`, or just `(…)` if the label is empty.
    pub fn group(&mut self, label: &str, fill: impl FnOnce(&mut Fields)) -> &mut Self {
        self.value(label);
        self.text.push_str(if label.is_empty() { "(" } else { " (" });
        fill(&mut Fields::after(self.text));
        self.text.push(')');
        self
    }

    /// Nothing if there are no values.
    fn list(&mut self, label: &str, values: impl ExactSizeIterator<Item: Display>) -> &mut Self {
        if values.len() == 0 {
            return self;
        }
        self.group(label, |list| values.for_each(|value| _ = list.value(value)))
    }

    /// Zeros are left out.
    pub fn counts(&mut self, counts: impl IntoIterator<Item = (Kind, u64)>) -> &mut Self {
        let counts = counts.into_iter().filter(|(_, count)| *count > 0);
        self.group("counts", |list| counts.for_each(|(kind, count)| _ = list.field(kind, count)))
    }

    fn quoted(&mut self, label: &str, text: &str) -> &mut Self {
        let plain = |c: char| {
            if c == '"' {
                '\''
            } else if (' '..='~').contains(&c) {
                c
            } else {
                '?'
            }
        };
        let text = String::from_iter(text.chars().take(QUOTED_CHARS_MAX).map(plain));
        self.field(label, format_args!("\"{text}\""))
    }

    /// Defaults are left out.
    pub fn routing(&mut self, routing: &Routing, style: Style) -> &mut Self {
        self.changes(&RoutingFields::between(Routing::default(), *routing), style)
    }

    pub fn changes(&mut self, fields: &RoutingFields, style: Style) -> &mut Self {
        self.given("pt", fields.pt)
            .given("sp", fields.sp)
            .given("rn", fields.rn)
            .given("vms", fields.vms)
            .given("grn", fields.grn)
            .given("asd", fields.asd)
            .optional("st", fields.private.map(u8::from))
            .given("nsdn", fields.nsdn.map(|dn| dn.map(|dn| style.dn(dn))))
            .optional("cgbl", fields.cgbl.map(bool::word))
            .optional("cdbl", fields.cdbl.map(bool::word))
            .given("lsblset", fields.lsblset)
            .optional("split", fields.whole.map(|whole| (!whole).word()))
    }

    fn given(&mut self, label: &str, value: Given<impl Display>) -> &mut Self {
        match value {
            Some(None) => self.field(label, "none"),
            value => self.optional(label, value.flatten()),
        }
    }

    /// The fields that UDR's PDBI has, in its order.
    fn profile(&mut self, routing: &Routing) -> &mut Self {
        self.optional("pt", routing.pt).optional("asd", routing.asd);
        if routing.cgbl || routing.cdbl {
            self.field("cgbl", routing.cgbl.word()).field("cdbl", routing.cdbl.word());
        }
        self.optional("sp", routing.sp).optional("rn", routing.rn).optional("grn", routing.grn)
    }

    fn retrieved(&mut self, routing: &Routing, style: Style) -> &mut Self {
        if style.dialect == Dialect::Udr {
            self.profile(routing)
        } else {
            self.routing(routing, style)
        }
    }

    pub fn imsi_range(&mut self, span: Span<Imsi>, style: Style) -> &mut Self {
        self.field("bimsi", style.imsi(span.first)).field("eimsi", style.imsi(span.last))
    }

    pub fn lists(&mut self, lists: Lists) -> &mut Self {
        LIST_LABELS
            .iter()
            .zip(lists)
            .fold(self, |fields, (label, on)| fields.field(label, on.word()))
    }

    pub fn imei_block(&mut self, span: Span<Imei>) -> &mut Self {
        self.field("bimei", span.first).field("eimei", span.last)
    }

    pub fn dn_block(&mut self, span: Span<Dn>, style: Style) -> &mut Self {
        self.field("bdn", style.dn(span.first)).field("edn", style.dn(span.last))
    }

    pub fn entity(&mut self, entity: &Entity) -> &mut Self {
        let translation = &entity.translation;
        self.field("id", entity.key.id)
            .field("type", entity.key.kind)
            .field("pctype", translation.pctype);
        if translation.pctype == PcType::None {
            return self;
        }
        self.optional("pc", translation.pc.as_ref())
            .optional("gc", translation.gc)
            .field("ri", translation.ri)
            .optional("ssn", translation.ssn)
            .field("ccgt", translation.ccgt.word())
            .optional("ntt", translation.ntt)
            .optional("nnai", translation.nnai)
            .optional("nnp", translation.nnp)
            .optional("da", Some(translation.da).filter(|da| *da != DigitAction::None))
            .optional("srfimsi", translation.srfimsi)
    }
}

impl Style {
    /// Clients know these by their text.
    fn udr_reason(self, refusal: &Refusal) -> Option<&'static str> {
        match (self.dialect, refusal.code, &refusal.detail) {
            (Dialect::Udr, Code::ProvisioningProhibited, _) => {
                Some("Provisioning manually disabled")
            }
            (Dialect::Udr, Code::ImsiDnLimit, _) => Some("More than 8 DNs"),
            (Dialect::Udr, Code::TooManyConnections, Detail::None) => Some("Too many connections"),
            _ => None,
        }
    }

    /// EPAP's clients know no count of IMSI ranges.
    pub fn shows(self, kind: Kind) -> bool {
        kind != Kind::ImsiRange || self.dialect == Dialect::Full
    }

    pub fn refusal(self, refusal: &Refusal) -> Reply {
        let data = fields(|data| {
            match &refusal.detail {
                _ if let Some(reason) = self.udr_reason(refusal) => data.quoted("reason", reason),
                Detail::None | Detail::Entity(_) => data,
                Detail::Reason(reason) => data.quoted("reason", reason),
                Detail::Syntax { reason, location: None } => data.quoted("reason", reason),
                Detail::Syntax { reason, location: Some(at) } => {
                    data.quoted("reason", reason).quoted("location", at)
                }
                Detail::Param(label) => data.field("param", label),
                Detail::CheckDigit(label, sent) => {
                    data.field("param", format_args!("{label} {sent}"))
                }
                Detail::Dn(dn) => data.field("dn", self.dn(*dn)),
                Detail::Nsdn(dn) => data.field("nsdn", self.dn(*dn)),
                Detail::St { private } => data.field("st", u8::from(*private)),
                Detail::Imsi(imsi) => data.field("imsi", self.imsi(*imsi)),
                Detail::Imei(imei) => data.field("imei", imei),
                Detail::DnBlock(span) => data.dn_block(*span, self),
                Detail::ImeiBlock(span) => data.imei_block(*span),
                Detail::ImsiRange(span) => data.imsi_range(*span, self),
                Detail::Blocklisted(span) => {
                    data.field("bprovbl", span.first).field("eprovbl", span.last)
                }
                Detail::Usage(usage) => data.counts(usage.counts()),
                Detail::Holder(holder) => data
                    .field("id", holder.id)
                    .field("ip", holder.address.ip())
                    .field("port", holder.address.port()),
            };
        });
        Reply { code: refusal.code, data }
    }

    /// One element of a retrieved list.
    pub fn item(self, item: &Item, extent: Extent, text: &mut String) {
        let all = extent == Extent::All;
        let shown = |routing: &Routing| if all { *routing } else { routing.only_entities() };
        let label = if item.kind() == Kind::Entity { "" } else { item.kind().word() };
        Fields::after(text).group(label, |fields| {
            match item {
                Item::Subscriber(subscriber) => {
                    let dns = if all { &subscriber.dns[..] } else { &[] };
                    fields.field("id", self.imsi(subscriber.imsi));
                    fields
                        .list("dns", dns.iter().map(|dn| self.dn(*dn)))
                        .retrieved(&shown(&subscriber.routing), self)
                }
                Item::Dn(record) => fields
                    .field("id", self.dn(record.dn))
                    .optional("imsi", record.imsi.filter(|_| all).map(|imsi| self.imsi(imsi)))
                    .retrieved(&shown(&record.routing), self),
                Item::DnBlock(block) => {
                    let is_udr = self.dialect == Dialect::Udr;
                    let rsplit = is_udr.then(|| (!block.routing.whole).word());
                    fields
                        .dn_block(
                            block.decimal_span().filter(|_| is_udr).unwrap_or(block.span),
                            self,
                        )
                        .retrieved(&shown(&block.routing), self)
                        .optional("rsplit", rsplit)
                }
                Item::ImsiRange(range) => fields.imsi_range(range.span, self).field("sp", range.sp),
                Item::Entity(entity, usage) if all => fields
                    .entity(entity)
                    .counts(usage.counts().into_iter().filter(|(kind, _)| self.shows(*kind))),
                Item::Entity(entity, _) => {
                    fields.field("id", entity.key.id).field("type", entity.key.kind)
                }
                Item::Handset(handset) => fields
                    .field("id", handset.imei)
                    .field("svn", handset.svn)
                    .lists(handset.lists)
                    .list("imsis", handset.imsis.iter().map(|imsi| self.imsi(*imsi))),
                Item::ImeiBlock(block) => fields.imei_block(block.span).lists(block.lists),
            };
        });
    }
}
