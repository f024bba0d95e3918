//! Writing one record of an export, as commands or as a row.

use std::fmt::Display;

use super::{DIRECTIVE, cells, columns};
use crate::front::settings::Settings;
use crate::models::epap::records::{
    DigitAction, Dn, DnBlock, Entity, EntityType, Handset, ImeiBlock, ImsiRange, Kind, PcType,
    Routing, RoutingFields, SingleDn, Subscriber,
};
use crate::models::epap::wire::print::Fields;
use crate::models::epap::wire::{Dialect, Style};
use crate::proto::v1::ExportRequest;
use crate::values::{Keyword, keywords};

keywords! { Layout { Pdbi = "pdbi", Comma = "comma", Pipe = "pipe", Space = "space" } }
keywords! { Columns { Later = "later", Of2007 = "2007" } }

pub(super) struct Sheet {
    pub layout: Layout,
    columns: Columns,
    style: Style,
    pub text: String,
}

fn cell(value: Option<impl Display>) -> String {
    value.map(|value| cells::guarded(value.to_string())).unwrap_or_default()
}

impl Sheet {
    pub fn new(request: &ExportRequest, settings: &Settings) -> Result<Self, String> {
        let layout = Layout::from_option("format", &request.format)
            .map_err(|why| why + ", sds-csv, sds-xml, hlrr, exml")?;
        let columns = Columns::from_option("columns", &request.columns)?;
        let style = match (layout, columns) {
            (Layout::Pdbi, Columns::Of2007) => return Err("only delimited text has columns".into()),
            (Layout::Pdbi, _) => Style { in_full: true, ..Style::new(settings, Dialect::Epap) },
            _ => Style::plain(Dialect::Epap),
        };
        Ok(Self { layout, columns, style, text: String::new() })
    }

    pub fn has_rows(&self) -> bool {
        self.layout != Layout::Pdbi
    }

    /// Whether a DN's own row or command can name its `nsdn`.
    pub fn has_nsdn_column(&self) -> bool {
        self.has_rows() && self.columns == Columns::Later
    }

    /// Goes over to the full dialect, unless what comes next suits an EPAP.
    fn allow_for(&mut self, suits_epap: bool) {
        if !suits_epap && std::mem::replace(&mut self.style.dialect, Dialect::Full) != Dialect::Full
        {
            self.text += &format!("{DIRECTIVE}dialect full\n");
        }
    }

    fn command(
        &mut self,
        verb: &str,
        fill: impl for<'a, 'b> FnOnce(&'a mut Fields<'b>, Style) -> &'a mut Fields<'b>,
    ) {
        self.text.extend([if self.has_rows() { DIRECTIVE } else { "" }, verb, "("]);
        fill(&mut Fields::after(&mut self.text), self.style);
        self.text.push_str(")\n");
    }

    /// Columns past the last of `cells` are empty.
    fn row(&mut self, kind: Kind, cells: impl IntoIterator<Item = String>) {
        let delimiter = match self.layout {
            Layout::Pipe => '|',
            Layout::Space => ' ',
            _ => ',',
        };
        let count = match (kind, self.columns) {
            (Kind::Dn | Kind::DnBlock, Columns::Of2007) => columns::OF_2007,
            // `split` is there only if it is no.
            (Kind::DnBlock, _) => columns::of(Kind::Dn).1.len(),
            _ => columns::of(kind).1.len(),
        };
        let mut cells = Vec::from_iter(cells);
        while cells.len() > count && cells.pop_if(|cell| cell.is_empty()).is_some() {}
        cells.resize(cells.len().max(count), String::new());
        self.text += &cells.join(delimiter.encode_utf8(&mut [0; 4]));
        self.text.push('\n');
    }

    /// The fields that a row or command has room for.
    fn fitting(&self, routing: Routing) -> Routing {
        match (self.has_rows(), self.columns) {
            (true, Columns::Of2007) => routing.of_2007(),
            _ => routing,
        }
    }

    fn routed_row(&mut self, kind: Kind, key: [String; 2], routing: Routing) {
        let word = |is_set: bool, word| cell(is_set.then_some(word));
        let Routing { pt, sp, rn, vms, grn, asd, private, nsdn, cgbl, cdbl, lsblset, whole } =
            routing;
        let numbers = [cell(pt), cell(sp), cell(rn), cell(vms), cell(grn), cell(asd)];
        let rest = [
            word(private, "1"),
            cell(nsdn),
            word(cgbl, "yes"),
            word(cdbl, "yes"),
            cell(lsblset),
            word(whole, "no"),
        ];
        self.row(kind, key.into_iter().chain(numbers).chain(rest));
    }

    pub fn entity(&mut self, entity: &Entity) {
        let Entity { key, translation: to } = entity;
        self.allow_for(key.id.is_number());
        let is_of_2007 = key.kind <= EntityType::Rn && to.da <= DigitAction::Insert;
        if !self.has_rows() || (self.columns == Columns::Of2007 && !is_of_2007) {
            return self.command("ent_entity", |fields, _| fields.entity(entity));
        }
        let letter = |label, word| columns::letter(label, word).to_owned();
        let mut cells = vec![cell(Some(key.id)), letter("type", key.kind.word())];
        if to.pctype != PcType::None {
            cells.extend([letter("pctype", to.pctype.word()), cell(to.pc.as_ref()), cell(to.gc)]);
            cells.extend([letter("ri", to.ri.word()), cell(to.ssn), cell(to.ccgt.then_some("y"))]);
            cells.extend([to.ntt, to.nnai, to.nnp].map(cell));
            let da = (to.da != DigitAction::None).then(|| letter("da", to.da.word()));
            cells.extend([cell(da), cell(to.srfimsi)]);
        }
        self.row(Kind::Entity, cells);
    }

    /// As a command it makes its DNs too, each with the IMSI's own fields.
    pub fn subscriber(&mut self, subscriber: &Subscriber) {
        let Subscriber { imsi, routing, dns } = subscriber;
        let dns = if self.has_rows() { &[] } else { &dns[..] };
        self.allow_for(
            subscriber.has_only_sp()
                && routing.suits_epap()
                && dns.iter().all(|dn| dn.suits_epap()),
        );
        if self.has_rows() {
            self.row(Kind::Imsi, [imsi.to_string(), cell(routing.sp)]);
            let rest = Routing { sp: None, ..*routing };
            if rest != Routing::default() {
                self.command("upd_sub", |fields, style| {
                    fields.field("imsi", imsi).routing(&rest, style)
                });
            }
            return;
        }
        // With no fields, a command that names DNs adds them to an IMSI that exists.
        if *routing == Routing::default() && !dns.is_empty() {
            self.command("ent_sub", |fields, style| fields.field("imsi", style.imsi(*imsi)));
        }
        self.command("ent_sub", |fields, style| {
            fields.field("imsi", style.imsi(*imsi));
            dns.iter()
                .fold(fields, |fields, dn| fields.field("dn", style.dn(*dn)))
                .routing(routing, style)
        });
    }

    pub fn imsi_range(&mut self, range: &ImsiRange) {
        self.allow_for(false);
        self.command("ent_sub", |fields, style| {
            fields.imsi_range(range.span, style).field("sp", range.sp)
        });
    }

    pub fn update_dn(&mut self, dn: Dn, old: Routing, new: Routing) {
        if old != new {
            self.allow_for(dn.suits_epap() && new.suits_epap());
            let changes = RoutingFields::between(old, new);
            self.command("upd_sub", |fields, style| {
                fields.field("dn", style.dn(dn)).changes(&changes, style)
            });
        }
    }

    pub fn dn(&mut self, SingleDn { dn, imsi, routing }: SingleDn) {
        self.allow_for(dn.suits_epap() && routing.suits_epap());
        if !self.has_rows() {
            return self.command("ent_sub", |fields, style| {
                fields.field("dn", style.dn(dn)).routing(&routing, style)
            });
        }
        let fitting = self.fitting(routing);
        self.routed_row(Kind::Dn, [dn.to_string(), cell(imsi)], fitting);
        self.update_dn(dn, fitting, routing);
    }

    /// The command that makes a block as it was entered.
    pub fn entered_block(&mut self, &DnBlock { span, routing, .. }: &DnBlock) {
        self.allow_for(span.first.suits_epap() && routing.suits_epap());
        self.command("ent_sub", |fields, style| {
            fields.dn_block(span, style).routing(&routing, style)
        });
    }

    /// A block or a fragment, as look-ups see it. No command makes a fragment.
    pub fn dn_block(&mut self, block @ &DnBlock { span, routing, within }: &DnBlock) {
        if !self.has_rows() {
            return within.map_or_else(|| self.entered_block(block), drop);
        }
        self.allow_for(span.first.suits_epap() && routing.suits_epap());
        let fitting = self.fitting(routing);
        self.routed_row(Kind::DnBlock, [span.first, span.last].map(|dn| dn.to_string()), fitting);
        if fitting != routing && within.is_none() {
            let changes = RoutingFields::between(fitting, routing);
            self.command("upd_sub", |fields, style| {
                fields.dn_block(span, style).changes(&changes, style)
            });
        }
    }

    pub fn seam(&mut self, dn: Dn) {
        self.text += &format!("{DIRECTIVE}seam {dn}\n");
    }

    pub fn handset(&mut self, Handset { imei, svn, lists, imsis }: &Handset) {
        if self.has_rows() {
            let start = [imei.to_string(), svn.to_string()]
                .into_iter()
                .chain(lists.map(|on| on.word().into()));
            return self.row(Kind::Imei, start.chain(imsis.iter().map(ToString::to_string)));
        }
        self.command("ent_eir", |fields, style| {
            fields.field("imei", imei).field("svn", svn).lists(*lists);
            imsis.iter().fold(fields, |fields, imsi| fields.field("imsi", style.imsi(*imsi)))
        });
    }

    pub fn imei_block(&mut self, &ImeiBlock { span, lists }: &ImeiBlock) {
        if self.has_rows() {
            let ends = [span.first, span.last].map(|imei| imei.to_string());
            return self
                .row(Kind::ImeiBlock, ends.into_iter().chain(lists.map(|on| on.word().into())));
        }
        self.command("ent_eir", |fields, _| fields.imei_block(span).lists(lists));
    }
}
