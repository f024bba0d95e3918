//! Reading, updating and subscribing.

use std::sync::Arc;

use prost::Message as _;

use super::data;
use super::subscriptions::{self, SUBSCRIPTIONS_MAX};
use crate::engine::store::{self, Read, reading_briefly};
use crate::engine::txn::{Changes, Draft, Refused, Writer};
use crate::front::settings::Settings;
use crate::front::{Front, Origin};
use crate::models::repository::{Denial, Document, User};
use crate::process::clock;
use crate::proto::internal::ShSubscription;
use crate::proto::v1::identity::Of;
use crate::signalling::diameter::codec::{self, Message};
use crate::signalling::diameter::codes::{Outcome, avp, command};
use crate::signalling::diameter::fault::{Fault, Result};
use crate::signalling::diameter::identities::{self, Source};
use crate::signalling::diameter::stack::Stack;
use crate::text::printable;

const REPOSITORY_DATA: u32 = 0;
/// In one request.
const ENTITIES_MAX: usize = 16;
const DATA_BYTES_MAX: usize = 240 << 10;
/// Diameter's times are seconds since 1900, and start again in 2036.
const SECONDS_TO_1970: u32 = 2_208_988_800;

/// A request that has been checked.
pub(super) struct Request {
    pub user: Vec<Of>,
    pub host: String,
    asks: Asks,
}

enum Asks {
    Read(Vec<String>),
    Update(Vec<data::Update>),
    /// Each has the fields of `subscription` but for its name.
    Subscribe {
        indications: Vec<String>,
        subscription: ShSubscription,
        wants_data: bool,
    },
    Unsubscribe(Vec<String>),
}

impl From<Denial> for Fault {
    fn from(denial: Denial) -> Self {
        match denial {
            Denial::NoUser => Outcome::USER_UNKNOWN.into(),
            Denial::NoSuchEntity => Outcome::DATA_ABSENT.because("no entity has that name"),
            Denial::OutOfSequence(next) => {
                Outcome::OUT_OF_SEQUENCE.because(format_args!("the next SequenceNumber is {next}"))
            }
            Denial::TooBig(why) => Outcome::TOO_MUCH_DATA.because(why),
            Denial::Malformed(why) => Outcome::DATA_NOT_RECOGNIZED.because(why),
            Denial::NotAllowed(why) => Outcome::OPERATION_NOT_ALLOWED.because(why),
            Denial::Unreadable(why) => Outcome::TOO_BUSY.because(why),
        }
    }
}

impl From<store::Error> for Fault {
    fn from(error: store::Error) -> Self {
        Denial::from(error).into()
    }
}

impl From<Refused> for Fault {
    fn from(refused: Refused) -> Self {
        match refused {
            Refused::Unknown(why) => {
                Outcome::UNABLE_TO_COMPLY.because(format_args!("it may have been done: {why}"))
            }
            refused => Outcome::TOO_BUSY.because(refused),
        }
    }
}

impl Request {
    /// `via` is the peer that it has come from.
    pub fn read(request: Message, via: &str) -> Result<Self> {
        let (avps, command) = (request.avps(), request.header.command);
        let not_served = match command {
            command::USER_DATA => Outcome::CANNOT_BE_READ,
            command::PROFILE_UPDATE => Outcome::CANNOT_BE_MODIFIED,
            command::SUBSCRIBE => Outcome::CANNOT_BE_NOTIFIED,
            _ => return Err(Outcome::COMMAND_UNSUPPORTED.into()),
        };
        // Those of Cx and Sh that mean nothing for repository data are passed over.
        request.check_avps(|code| {
            code == avp::USER_NAME || matches!(code, codec::Code(600..800, 1..))
        })?;
        let identity = avps.only(avp::USER_IDENTITY);
        let (identity, source) = match (identity, request.get(avp::USER_NAME)) {
            (Err(_), Some(name)) if avps.get(avp::USER_IDENTITY).is_none() => {
                (name, Source::UserName)
            }
            (identity, _) => (identity?, Source::UserIdentity),
        };
        avps.get(avp::DATA_REFERENCE).ok_or_else(|| Fault::missing(avp::DATA_REFERENCE))?;
        for reference in avps.every(avp::DATA_REFERENCE) {
            if reference.checked_number()? != REPOSITORY_DATA {
                return Err(not_served.because("only repository data is kept here"));
            }
        }
        let name = |code| avps.only(code)?.checked_name();
        let flag = |code| {
            let read = |it: codec::Avp| match it.checked_number()? {
                value @ 0..=1 => Ok(value == 1),
                _ => Err(it.invalid("it is 0 or 1")),
            };
            request.get(code).map(read).transpose()
        };
        let asks = match command {
            command::USER_DATA => Asks::Read(indications(request)?),
            command::PROFILE_UPDATE => {
                {
                    // Some stacks give it the code that it has in Cx.
                    let of_cx = || {
                        avps.get(avp::CX_USER_DATA).filter(|_| avps.get(avp::USER_DATA).is_none())
                    };
                    Asks::Update(data::read(
                        of_cx().map_or_else(|| avps.only(avp::USER_DATA), Ok)?.data,
                    )?)
                }
            }
            _ if flag(avp::SUBS_REQ_TYPE)?.ok_or_else(|| Fault::missing(avp::SUBS_REQ_TYPE))? => {
                Asks::Unsubscribe(indications(request)?)
            }
            _ => {
                let expiry =
                    request.get(avp::EXPIRY_TIME).map(|it| it.checked_number()).transpose()?;
                let subscription = ShSubscription {
                    host: name(avp::ORIGIN_HOST)?,
                    realm: name(avp::ORIGIN_REALM)?,
                    via: via.into(),
                    identity: identity.whole.to_vec().into(),
                    expires_at_s: expiry.map(|it| it.wrapping_sub(SECONDS_TO_1970).into()),
                    ..Default::default()
                };
                let wants_data = flag(avp::SEND_DATA_INDICATION)?.unwrap_or(false);
                Asks::Subscribe { indications: indications(request)?, subscription, wants_data }
            }
        };
        if matches!(&asks, Asks::Update(all) if all.len() > ENTITIES_MAX)
            || identity.whole.len() > 512
        {
            return Err(Outcome::TOO_MUCH_DATA.because("it names too much at once"));
        }
        Ok(Self { user: identities::of(request, &[source])?, host: name(avp::ORIGIN_HOST)?, asks })
    }

    pub fn is_update(&self) -> bool {
        matches!(self.asks, Asks::Update(_))
    }

    /// Gives the AVPs that its answer has besides the usual.
    pub async fn run(self, front: &Front, stack: Arc<Stack>, origin: &Origin) -> Result<Vec<u8>> {
        let settings = front.settings.get();
        if let Asks::Read(indications) = self.asks {
            let view = front.engine.view(settings.demand()).await?;
            return reading_briefly(move || {
                let user = User::find(&view, &self.user)?;
                user_data(&stack, &documents(&stack, &view, &settings, &user, &indications)?)
            })
            .await;
        }
        let (author, demand) = (origin.actor(0).into(), settings.demand());
        let demand = if self.is_update() { demand } else { demand.committed() };
        let work = move |writer: &mut Writer, settings: &Settings| {
            let (mut changes, level) = (Changes::default(), writer.level());
            let done =
                writer.attempt(&mut changes, |draft| self.change(&stack, draft, settings, level));
            let barrier = match (&done, &self.asks) {
                (Err(_), _) => writer.barrier(),
                (Ok((user, _)), Asks::Update(updates)) => {
                    for data::Update { indication, sequence, xml } in updates {
                        let xml = xml.as_deref().unwrap_or("deleted");
                        let text = format!("PUR {user} {indication} {sequence} {xml}");
                        changes.note(&author, &printable(&text));
                    }
                    writer.commit(changes).1
                }
                (Ok(_), _) => writer.commit_system(changes),
            };
            (done.map(|(_, avps)| avps), barrier)
        };
        front.transact(demand, false, work).await?
    }

    fn change(
        &self,
        stack: &Stack,
        draft: &mut Draft,
        settings: &Settings,
        level: u64,
    ) -> Result<(User, Vec<u8>)> {
        let (user, mut avps) = (User::find(draft, &self.user)?, Vec::new());
        match &self.asks {
            Asks::Read(_) => {}
            Asks::Update(updates) => {
                for data::Update { indication, sequence, xml } in updates {
                    let entity = data::entity(&stack.config, indication);
                    user.write(draft, settings, entity, (*sequence, xml.as_deref()))?;
                }
            }
            Asks::Unsubscribe(indications) => {
                for indication in indications {
                    draft.set(subscriptions::row(&user, &self.host, indication), None)?;
                }
            }
            Asks::Subscribe { indications, subscription, wants_data } => {
                let documents = documents(stack, draft, settings, &user, indications)?;
                if let Some((absent, _)) = documents.iter().find(|it| it.1.is_none()) {
                    return Err(Outcome::DATA_ABSENT.because(format_args!("it has no {absent}")));
                }
                subscribe(draft, &user, indications, subscription, level)?;
                if *wants_data {
                    avps = user_data(stack, &documents)?;
                }
                if let Some(end) = subscription.expires_at_s {
                    let time = (end as u32).wrapping_add(SECONDS_TO_1970).to_be_bytes();
                    codec::Writer(&mut avps).put_optional(avp::EXPIRY_TIME, time);
                }
            }
        }
        Ok((user, avps))
    }
}

fn subscribe(
    draft: &mut Draft,
    user: &User,
    indications: &[String],
    subscription: &ShSubscription,
    level: u64,
) -> Result<()> {
    for (row, old) in subscriptions::all_of(draft, user)? {
        if old.has_expired(clock::now_s()) {
            draft.set(row, None)?;
        }
    }
    for indication in indications {
        let row = subscriptions::row(user, &subscription.host, indication);
        // A renewal must not hide a change that has yet to be told.
        let (since_level, renewals) = subscriptions::get(draft, &row)?
            .map_or((level, 0), |old| (old.since_level, old.renewals + 1));
        let indication = indication.clone();
        let new = ShSubscription { indication, since_level, renewals, ..subscription.clone() };
        draft.set(row, Some(new.encode_to_vec()))?;
    }
    if subscriptions::all_of(draft, user)?.len() > SUBSCRIPTIONS_MAX {
        let why = format_args!("a subscriber has at most {SUBSCRIPTIONS_MAX} subscriptions");
        return Err(Outcome::CANNOT_BE_NOTIFIED.because(why));
    }
    Ok(())
}

fn indications(request: Message) -> Result<Vec<String>> {
    let all = Vec::from_iter(request.avps().every(avp::SERVICE_INDICATION).take(ENTITIES_MAX + 1));
    match all.get(ENTITIES_MAX) {
        _ if all.is_empty() => Err(Fault::missing(avp::SERVICE_INDICATION)),
        Some(extra) => Err(Outcome::AVP_REPEATED.blaming(*extra, "too many entities are named")),
        None => all.iter().map(|it| it.checked_text().map(Into::into)).collect(),
    }
}

fn documents<'a>(
    stack: &Stack,
    tables: &dyn Read,
    settings: &Settings,
    user: &User,
    indications: &'a [String],
) -> Result<Vec<(&'a str, Option<Document>)>> {
    let read =
        |it: &'a String| Ok((&**it, user.read(tables, settings, data::entity(&stack.config, it))?));
    indications.iter().map(read).collect()
}

/// The AVP with those that there are, or nothing.
fn user_data(stack: &Stack, documents: &[(&str, Option<Document>)]) -> Result<Vec<u8>> {
    let present =
        Vec::from_iter(documents.iter().filter_map(|(name, it)| Some((*name, Some(it.as_ref()?)))));
    let mut avps = Vec::new();
    if !present.is_empty() {
        codec::Writer(&mut avps).put(avp::USER_DATA, data::write(&stack.config, present));
    }
    match avps.len() <= DATA_BYTES_MAX {
        true => Ok(avps),
        false => Err(Outcome::TOO_MUCH_DATA.because("they do not fit into one answer")),
    }
}
