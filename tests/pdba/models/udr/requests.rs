//! Writing the lines of an `.ixml` file. Keys and fields are given as `NAME=VALUE`, parted by spaces.

fn pairs(text: &str) -> impl Iterator<Item = (&str, &str)> {
    text.split_whitespace().map(|pair| pair.split_once('=').unwrap_or((pair, "")))
}

pub fn elements(text: &str) -> String {
    pairs(text).map(|(name, value)| format!("<{name}>{value}</{name}>")).collect()
}

/// A `-` before a name deletes that field.
fn fields(text: &str) -> String {
    let field = |(name, value): (&str, &str)| match name.strip_prefix('-') {
        Some(name) => format!("<field name=\"{name}\" delete=\"true\">{value}</field>"),
        None => format!("<field name=\"{name}\">{value}</field>"),
    };
    pairs(text).map(field).collect()
}

pub fn profile(root: &str, text: &str) -> String {
    format!("<{root}>{}</{root}>", fields(text))
}

pub fn quota(name: &str, text: &str) -> String {
    format!("<quota name=\"{name}\">{}</quota>", elements(text))
}

pub fn usage(rows: &[String]) -> String {
    format!("<usage><version>3</version>{}</usage>", rows.concat())
}

pub fn pass(name: &str, text: &str) -> String {
    format!("<DynamicQuota name=\"{name}\">{}</DynamicQuota>", elements(text))
}

pub fn definition(rows: &[String]) -> String {
    format!("<definition><version>1</version>{}</definition>", rows.concat())
}

pub fn property(name: &str, value: &str) -> String {
    format!("<property><name>{name}</name><value>{value}</value></property>")
}

pub fn state(text: &str) -> String {
    let rows = String::from_iter(pairs(text).map(|(name, value)| property(name, value)));
    format!("<state><version>1</version>{rows}</state>")
}

/// `head` is the request's name and the attributes that are true. `data` is the entity's name, and then
/// its xpath or more elements.
fn request(head: &str, keys: &str, data: &str, body: &str) -> String {
    let (name, flags) = head.split_once(' ').unwrap_or((head, ""));
    let flags = String::from_iter(flags.split_whitespace().map(|flag| format!(" {flag}=\"true\"")));
    let (entity, more) = data.split_once(' ').unwrap_or((data, ""));
    let more = if more.starts_with('/') { format!("<xpath>{more}</xpath>") } else { more.into() };
    let entity = match entity {
        "" => String::new(),
        _ => format!(
            "<entity><data><name>{entity}</name><interface>XMLIMPORT</interface>{more}</data>{body}</entity>"
        ),
    };
    format!("<{name}{flags}><key>{}</key>{entity}</{name}>\n", elements(keys))
}

pub fn bare(head: &str, keys: &str, data: &str) -> String {
    request(head, keys, data, "")
}

pub fn with_content(head: &str, keys: &str, data: &str, content: &str) -> String {
    request(head, keys, data, &format!("<content><![CDATA[{content}]]></content>"))
}

pub fn with_fields(head: &str, keys: &str, data: &str, text: &str) -> String {
    request(head, keys, data, &format!("<fields>{}</fields>", fields(text)))
}

pub fn create_as(data: &str, keys: &str, text: &str) -> String {
    with_content("createSubscriber", keys, data, &profile("subscriber", &format!("{keys} {text}")))
}

pub fn create(keys: &str, text: &str) -> String {
    create_as("Subscriber", keys, text)
}

pub fn update_as(data: &str, keys: &str, new_keys: &str, text: &str) -> String {
    let content = profile("subscriber", &format!("{new_keys} {text}"));
    let listed = format!("</key><subscriber>{}</subscriber>", elements(new_keys));
    with_content("updateSubscriber", keys, data, &content).replacen("</key>", &listed, 1)
}

pub fn create_pool(id: u32, text: &str) -> String {
    let key = format!("PoolID={id}");
    with_content("createPool", &key, "Pool", &profile("pool", &format!("{key} {text}")))
}

/// `verb` is `add` or `delete`.
pub fn members(verb: &str, pool: u32, keys: &str) -> String {
    let members =
        String::from_iter(keys.split(' ').map(|key| format!("<member>{}</member>", elements(key))));
    format!(
        "<{verb}PoolMember><key><PoolID>{pool}</PoolID></key><members>{members}</members></{verb}PoolMember>\n"
    )
}

pub fn transaction(requests: &[String]) -> String {
    let each = (1..)
        .zip(requests)
        .map(|(id, it)| format!("<txRequest id=\"{id}\">{}</txRequest>", it.trim_end()));
    format!("<transaction>{}</transaction>\n", String::from_iter(each))
}

/// Entities as a restore has them.
pub fn stored(entities: &[(&str, String)]) -> String {
    let declaration = "<?xml version=\"1.0\" encoding=\"UTF-8\"?>";
    let each = |(name, xml): &(&str, String)| {
        format!(
            "<entity><name>{name}</name><seqnum>7</seqnum><data><![CDATA[{declaration}{xml}]]></data></entity>"
        )
    };
    entities.iter().map(each).collect()
}

/// `marks` are its `poolId` and `ae`.
pub fn subscriber_data(marks: &str, text: &str, entities: &[(&str, String)]) -> String {
    let times = elements(
        "subscriberLastUpdateTime=1797000000 notificationSubscriptionLastUpdateTime=1797000001",
    );
    let subscription = elements(
        "client=pcrf.example.net userIdentity=tel:1 creationTime=1 expirationTime=0 notEff=true",
    );
    format!(
        "<subscriberData>{}{times}{}{}<notificationSubscription>{subscription}</notificationSubscription></subscriberData>",
        elements(marks),
        stored(&[("Profile", profile("subscriber", text))]),
        stored(entities),
    )
}
