//! The other end, for `pdba lookup`: it asks as a switch would, and puts the answer into words.

use anyhow::{Context, bail};

use super::ber::{ENUMERATED, Element, Elements, INTEGER, OCTETS, SEQUENCE, nest, optional, wrap};
use super::config::PointCode;
use super::m3ua::codec::{Data, FRAMING, Kind, Message, number, tag};
use super::map::{self, ATI, CHECK_IMEI, SRI, SRI_FOR_SM};
use super::sccp::{self, Address, Title, nature, plan, ssn};
use super::{inap, tcap};
use crate::net;
use crate::signalling::Facts;
use crate::signalling::digits::{from_tbcd, to_tbcd};
use crate::signalling::equipment::Standing;
use crate::signalling::transport::{Ends, Link, Transport};
use crate::values::{Keyword, keywords};

/// Whom a question says that it is from. The code 999 is no country's.
const OWN_TITLE: &str = "99900000001";
const NATIONAL_NETWORK: u8 = 2;
const UPDATE_LOCATION: map::Operation = map::Operation(2, 1);

keywords! {
    Operation {
        Sri = "sri", SriSm = "sri-sm", Ati = "ati", Inap = "inap", Cap = "cap",
        CheckImei = "check-imei", UpdateLocation = "update-location",
    }
}

/// The way to a card.
pub(crate) struct Way<'a> {
    pub address: &'a net::Address,
    pub transport: Transport,
    pub point_code: PointCode,
    pub own_point_code: PointCode,
    pub context: Option<u32>,
}

impl Operation {
    /// An SCCP message about a DN, an IMSI or an IMEI, whichever the operation takes. `imsi` goes with an IMEI.
    pub fn question(self, digits: &str, imsi: Option<&str>) -> Vec<u8> {
        let [msisdn, own] = [digits, OWN_TITLE].map(|it| map::address(1, it).unwrap_or_default());
        let field = |tag, content: &[u8]| wrap(tag, &[content]);
        let of_map = |it: map::Operation, number, fields| (it.0, it.context(3), number, fields);
        let of_switch = |context, number| {
            let called = inap::number(nature::INTERNATIONAL, plan::E164, digits);
            (inap::INITIAL_DP, context, number, vec![field(0x80, &[1]), field(0x82, &called)])
        };
        let (code, context, number, fields) = match self {
            Self::Sri => of_map(
                SRI,
                ssn::HLR,
                vec![field(0x80, &msisdn), field(0x83, &[0]), field(0x86, &own)],
            ),
            Self::SriSm => of_map(
                SRI_FOR_SM,
                ssn::HLR,
                vec![field(0x80, &msisdn), field(0x81, &[0xff]), field(0x82, &own)],
            ),
            Self::Ati => of_map(
                ATI,
                ssn::HLR,
                vec![nest(&[0xa0, 0x81], &msisdn), nest(&[0xa1, 0x87], &[]), field(0x83, &own)],
            ),
            Self::UpdateLocation => of_map(
                UPDATE_LOCATION,
                ssn::HLR,
                vec![field(OCTETS, &to_tbcd(digits)), field(0x81, &own), field(OCTETS, &own)],
            ),
            Self::CheckImei => {
                let imei = field(OCTETS, &to_tbcd(&format!("{digits:0<15}")));
                of_map(
                    CHECK_IMEI,
                    ssn::EIR,
                    vec![imei, field(0x03, &[6, 0x80]), optional(0xc1, imsi.map(to_tbcd))],
                )
            }
            Self::Inap => of_switch(inap::INAP_CS1, ssn::INAP[0]),
            Self::Cap => of_switch(inap::CAP_2, ssn::CAP),
        };
        let plan = if self == Self::UpdateLocation { plan::E212 } else { plan::E164 };
        let called = match number {
            ssn::HLR => Address::of(number, Title::international(plan, digits.into())),
            _ => Address { routes_on_ssn: true, ssn: Some(number), ..Address::default() },
        };
        let calling = Address::of(ssn::MSC, Title::international(plan::E164, OWN_TITLE.into()));
        let invoke = tcap::invoke(code, &wrap(SEQUENCE, &[&fields.concat()]));
        let data = tcap::begin(&rand::random::<[u8; 4]>(), &context, &invoke);
        sccp::Message::new(&called.bytes(), &calling.bytes(), &data).bytes().unwrap_or_default()
    }
}

impl Way<'_> {
    pub async fn ask(&self, question: &[u8]) -> anyhow::Result<Facts> {
        let ends = Ends::new(&FRAMING, Vec::new(), None)?;
        let mut link =
            ends.connect(self.transport, std::slice::from_ref(self.address), 0, "").await?;
        let (context, mut out) = (self.context.map(u32::to_be_bytes), Vec::new());
        Kind::UP.write(&[], &mut out);
        exchange(&mut link, &mut out, Kind::UP_ACK).await?;
        Kind::ACTIVE.write(&[(tag::ROUTING_CONTEXT, context.as_ref().map(|it| &it[..]))], &mut out);
        exchange(&mut link, &mut out, Kind::ACTIVE_ACK).await?;
        let (origin, destination) = (self.own_point_code.0.into(), self.point_code.0.into());
        let (user, network, sls) = (Data::SCCP, NATIONAL_NETWORK, rand::random_range(0..16));
        let (context, appearance, payload) = (self.context, None, question);
        Data { context, appearance, origin, destination, user, network, priority: 0, sls, payload }
            .write(&mut out);
        let reply = exchange(&mut link, &mut out, Kind::DATA).await?;
        let reply =
            Message::read(&reply).and_then(Data::read).ok().context("its data is malformed")?;
        in_words(reply.payload, Some(reply.destination).filter(|it| *it != origin))
    }
}

/// Sends `out`, and gives the next message of a kind.
async fn exchange(link: &mut Link, out: &mut Vec<u8>, wanted: Kind) -> anyhow::Result<Vec<u8>> {
    link.outbox.send(&std::mem::take(out));
    loop {
        let bytes = link.inbox.next().await?;
        let message = Message::read(bytes).ok().context("it sends what is not M3UA")?;
        match (message.kind, message.get(tag::ERROR).and_then(number)) {
            (Kind::ERROR, Some(13)) => bail!("it is blocked, as a card with no copy is"),
            (Kind::ERROR, code) => bail!("it sends M3UA's error {}", code.unwrap_or_default()),
            (kind, _) if kind == wanted => return Ok(bytes.into()),
            _ => {}
        }
    }
}

/// Of an SCCP message that answers a question, or is that question on its way to a point code.
pub(crate) fn in_words(sccp: &[u8], relayed_to: Option<u32>) -> anyhow::Result<Facts> {
    let message = sccp::Message::read(sccp).context("it gives no answer")?;
    let (called, transaction) = (Address::read(message.called), tcap::Message::read(message.data));
    let (called, transaction) = called.zip(transaction).context("its answer is malformed")?;
    if message.is_return {
        let cause = match message.class {
            0 | 1 => "no translation",
            3 => bail!("it returns the message, as a card with no copy does"),
            4 => "unequipped",
            5 => "network failure",
            12 => "hop counter",
            _ => "other",
        };
        return Ok(vec![("result", format!("returned with the cause {} {cause}", message.class))]);
    }
    if relayed_to.is_some() || transaction.whole.is(tcap::BEGIN) {
        let to = relayed_to.map(|code| ("point-code", code.to_string()));
        return Ok([("result", "relayed".into())]
            .into_iter()
            .chain(to)
            .chain([("called", called.to_string())])
            .collect());
    }
    let component = { transaction.components }.next().context("it aborts the transaction")?;
    let mut fields = component.members();
    fields.next();
    let code = fields.get(INTEGER).and_then(Element::integer).unwrap_or(-1) as u8;
    Ok(match fields.get(SEQUENCE).map(Element::members) {
        Some(result) if component.is(tcap::RESULT) => of_result(result),
        argument if component.is(tcap::INVOKE) => {
            let number =
                argument.and_then(|it| inap::read_number(&it.at(&[0xa0, OCTETS])?.octets()));
            let names = [
                (inap::CONNECT, "connect"),
                (inap::CONTINUE, "continue"),
                (inap::RELEASE, "release"),
            ];
            let result =
                ("result", names.iter().find(|it| it.0 == code).map_or("other", |it| it.1).into());
            [result].into_iter().chain(number.map(|it| ("number", it.1))).collect()
        }
        _ if component.is(tcap::ERROR) => {
            let name = match code {
                map::error::UNKNOWN_SUBSCRIBER => " unknownSubscriber",
                map::error::UNKNOWN_EQUIPMENT => " unknownEquipment",
                map::error::SYSTEM_FAILURE => " systemFailure",
                map::error::UNEXPECTED_DATA_VALUE | inap::error::UNEXPECTED_DATA_VALUE => {
                    " unexpectedDataValue"
                }
                _ => "",
            };
            vec![("result", format!("error {code}{name}"))]
        }
        _ => bail!("it rejects the question"),
    })
}

fn of_result(result: Elements) -> Facts {
    let digits = |field: Element| Some(from_tbcd(&field.octets()));
    let address = |field: Element| map::read_address(field).map(|it| it.1);
    let status = |field: Element| field.integer().map(|it| it.to_string());
    let standing =
        |field: Element| Standing::at(field.integer()? as usize).map(|it| it.to_string());
    let ati = |tag| result.at(&[SEQUENCE, SEQUENCE, 0xa8, tag]);
    let fields = [
        ("status", result.at(&[SEQUENCE, ENUMERATED]).and_then(standing)),
        ("roaming-number", result.at(&[0xa3, OCTETS]).and_then(address)),
        ("rn", ati(0x80).and_then(digits)),
        ("imsi", result.at(&[0xa3, 0x89]).or(ati(0x81)).and_then(digits)),
        ("msisdn", ati(0x82).and_then(address)),
        ("portability", result.at(&[0xa3, 0x8d]).or(ati(0x83)).and_then(status)),
    ];
    let fields = fields.into_iter().filter_map(|(label, value)| Some((label, value?)));
    [("result", "answered".into())].into_iter().chain(fields).collect()
}
