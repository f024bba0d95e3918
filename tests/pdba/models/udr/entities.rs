//! Quotas, state and dynamic quotas, their rows, and the entities that an operator declares.

use super::Udr;
use super::requests::*;

const ANN: &str = "MSISDN=447700900001";
const POOL: &str = "PoolID=7";
const Q1: &str = "Quota /usage/quota[@name='Q1']";

fn started() -> Udr {
    let udr = Udr::started();
    udr.does(create(ANN, "IMSI=0010100001") + &create_pool(7, ""));
    udr
}

#[test]
fn entities_and_rows_are_created() {
    let udr = started();
    let row = |head| with_content(head, ANN, "Quota /usage", &quota("New", "cid=2"));
    udr.refuses(47, row("create"));
    let whole = with_content(
        "create createEntityIfNotExist",
        ANN,
        "Quota <xpath/>",
        &usage(&[quota("All", "cid=1 time=60 Type=pass")]),
    );
    udr.does(&whole);
    let fields = "cid=1 time=60 totalVolume=0 inputVolume=0 outputVolume=0 serviceSpecific nextResetTime Type=pass \
                  grantedTotalVolume=0 grantedInputVolume=0 grantedOutputVolume=0 grantedTime grantedServiceSpecific QuotaState RefInstanceId";
    udr.shows(ANN, &usage(&[quota("All", fields)]));
    udr.refuses(48, whole);
    udr.does(row("create"));
    udr.shows(ANN, "<quota name=\"All\">*<quota name=\"New\"><cid>2<");

    udr.does(with_content(
        "create",
        &format!("{ANN} IMSI=0010100001"),
        "State",
        &state("mcc=234 approved=yes"),
    ));
    udr.shows(ANN, &state("mcc=234 approved=yes"));
    udr.refuses(11, with_content("create", ANN, "Location", "<location/>"));
    udr.refuses(11, with_content("create", ANN, "PoolState", &state("")));
    udr.refuses(17, with_content("create", ANN, "Quota /usage", &quota("Q", "colour=red")));
    udr.refuses(19, with_content("create", ANN, "Quota /usage", "<quota/>"));
    udr.refuses(
        16,
        with_content(
            "create",
            POOL,
            "PoolState",
            "<state><version>1</version><version>1</version></state>",
        ),
    );

    udr.does(with_content("create", POOL, "PoolDynamicQuota", &definition(&[])));
    udr.does(with_content(
        "create",
        POOL,
        "PoolDynamicQuota /definition",
        &pass("P", "Priority=4 Type=Roll-over"),
    ));
    udr.shows(POOL, &definition(&[pass("P", "Type=Roll-over Priority=4")]));
}

#[test]
fn a_path_picks_the_row_whose_fields_are_set_or_deleted() {
    let udr = started();
    let (set, delete) = ("updateField clearAll", "deleteField");
    udr.refuses(47, with_fields(set, ANN, Q1, "time=1"));
    udr.does(with_content(
        "create",
        ANN,
        "Quota",
        &usage(&[quota("Q1", "cid=111 totalVolume=600")]),
    ));
    udr.does(with_fields(set, ANN, Q1, "inputVolume=3000 outputVolume=2500"));
    udr.shows(ANN, &elements("totalVolume=600 inputVolume=3000 outputVolume=2500"));
    udr.does(with_fields(delete, ANN, Q1, "inputVolume outputVolume totalVolume=500"));
    udr.shows(ANN, &elements("totalVolume=600 inputVolume=0 outputVolume=0"));
    udr.does(with_fields(delete, ANN, Q1, "totalVolume=600"));
    udr.shows(ANN, "<totalVolume>0<");
    udr.refuses(23, with_fields(set, ANN, "Quota /usage/quota[@name='Q2']", "time=1"));
    udr.refuses(19, with_fields(delete, ANN, Q1, "name"));

    udr.does(with_content("create", ANN, "Quota /usage", &quota("Q1", "cid=222 time=5 Type=pass")));
    udr.refuses(33, with_fields(set, ANN, Q1, "time=1"));
    udr.does(with_fields(set, ANN, "Quota /usage/quota[@name='Q1' and cid='111']", "time=7"));
    udr.shows(ANN, "<cid>111</cid><time>7<*<cid>222</cid><time>5<");
    udr.does(with_fields(delete, ANN, "Quota /usage/quota[@name='Q1' and Type='pass']", "time=5"));
    udr.shows(ANN, "<cid>111</cid><time>7<*<cid>222</cid><time></time>");

    for (key, entity) in [(ANN, "DynamicQuota"), (POOL, "PoolDynamicQuota")] {
        udr.does(with_content(
            "create",
            key,
            entity,
            &definition(&[
                pass("D", "InstanceId=1 InitialTotalVolume=500"),
                pass("D", "InstanceId=2"),
            ]),
        ));
        let first = format!("{entity} /definition/DynamicQuota[@name='D' and InstanceId='1']");
        udr.does(
            with_fields(set, key, &first, "InitialInputVolume=9")
                + &with_fields(delete, key, &first, "InitialTotalVolume=500"),
        );
        udr.shows(
            key,
            &definition(&[
                pass("D", "InstanceId=1 InitialInputVolume=9"),
                pass("D", "InstanceId=2"),
            ]),
        );
    }
    for (key, entity) in [(ANN, "State"), (POOL, "PoolState")] {
        let mcc = format!("{entity} /state/property[name='mcc']");
        udr.does(
            with_content("create", key, entity, &state("mcc=234 approved=yes"))
                + &with_fields(set, key, &mcc, "value=235"),
        );
        udr.shows(key, &state("mcc=235 approved=yes"));
        udr.does(with_fields(delete, key, &mcc, "value=235"));
        udr.shows(key, "<property><name>mcc</name></property>");
    }
}

#[test]
fn entities_and_rows_are_replaced_or_made() {
    let udr = started();
    let (only_old, or_row, or_entity) =
        ("updateFieldSet", "updateFieldSet create", "updateFieldSet createEntityIfNotExist");
    let versioned = |version| {
        format!(
            "Quota <xpath>/usage</xpath><version><name>Version</name><value>{version}</value></version>"
        )
    };
    udr.refuses(47, with_content(only_old, ANN, "State", &state("mcc=234")));
    udr.refuses(22, with_content(or_entity, ANN, &versioned(4), &quota("Q7", "")));
    for data in [versioned(3), "Quota /usage".into()] {
        udr.does(
            bare("deleteFieldSet", ANN, "Quota")
                + &with_content(or_entity, ANN, &data, &quota("Q5", "cid=1")),
        );
        udr.shows(ANN, "<usage><version>3</version><quota name=\"Q5\">");
    }
    udr.does(with_content(only_old, ANN, "Quota <xpath/>", &usage(&[quota("All", "cid=1")])));
    udr.shows(ANN, "<usage><version>3</version><quota name=\"All\">*</quota></usage>");
    udr.refuses(23, with_content(only_old, ANN, "Quota /usage", &quota("Q1", "cid=2")));
    udr.does(with_content(or_row, ANN, "Quota /usage", &quota("Q1", "cid=2 time=9")));
    udr.does(with_content(only_old, ANN, "Quota /usage/", &quota("Q1", "cid=3")));
    udr.shows(ANN, "<quota name=\"All\">*<quota name=\"Q1\"><cid>3</cid><time></time>");

    udr.does(with_content("create", POOL, "PoolDynamicQuota", &definition(&[])));
    udr.does(with_content(or_row, POOL, "PoolDynamicQuota /definition", &pass("P", "Duration=10")));
    udr.shows(POOL, &definition(&[pass("P", "Duration=10")]));
    udr.does(
        with_content("create", ANN, "State", &state("mcc=1 b=2"))
            + &with_content(or_row, ANN, "State /state", &property("mcc", "234")),
    );
    udr.shows(ANN, &state("mcc=234 b=2"));
    udr.does(with_content(only_old, POOL, "Pool", &profile("pool", "PoolID=7 Tier=Gold")));
    udr.shows(POOL, "<pool>PoolID=7 BillingDay=0 Tier=Gold </pool><definition>");
}

#[test]
fn entities_and_rows_are_deleted() {
    let udr = started();
    let delete = |key, data| bare("deleteFieldSet", key, data);
    udr.does(delete(ANN, "State"));
    udr.refuses(47, delete(ANN, Q1));
    udr.does(with_content(
        "create",
        ANN,
        "Quota",
        &usage(&[quota("Q1", "cid=1"), quota("Q1", "cid=2")]),
    ));
    udr.refuses(23, delete(ANN, "Quota /usage/quota[@name='Q2']"));
    udr.does(delete(ANN, "Quota /usage/quota [@name='Q1' and cid='1']"));
    udr.shows(ANN, "</version><quota name=\"Q1\"><cid>2<");
    udr.does(delete(ANN, Q1));
    udr.shows(ANN, &usage(&[]));
    udr.does(delete(ANN, "Quota <xpath/>"));
    udr.shows(ANN, "</subscriber></subscriberRecord>");

    udr.does(
        with_content("create", ANN, "State", &state("mcc=1 b=2"))
            + &delete(ANN, "State /state/property[name='mcc']"),
    );
    udr.shows(ANN, &state("b=2"));
    udr.does(with_content("create", POOL, "PoolDynamicQuota", &definition(&[pass("P", "")])));
    udr.does(delete(POOL, "PoolDynamicQuota /definition/DynamicQuota[@name='P']"));
    udr.shows(POOL, &definition(&[]));
}

#[test]
fn a_quota_is_reset() {
    let udr = started();
    udr.refuses(47, bare("reset", &format!("{ANN} IMSI=0010100001"), Q1));
    let rows = usage(&[quota("Q1", "cid=77 time=5 totalVolume=6"), quota("Q2", "cid=78 time=5")]);
    udr.does(
        with_content("create", ANN, "Quota", &rows)
            + &with_content("create", POOL, "PoolQuota", &rows),
    );
    udr.refuses(29, bare("reset", ANN, "Quota /usage/quota[@name='Q6']"));
    udr.does(
        bare("reset", ANN, Q1)
            + &bare("reset", POOL, "PoolQuota /usage/quota[@name='Q1' and cid='77']"),
    );
    for key in [ANN, POOL] {
        udr.shows(key, "<cid>77</cid><time></time><totalVolume>0<*<cid>78</cid><time>5<");
    }
    udr.does(with_content("create", ANN, "State", &state("mcc=1")));
    udr.refuses(32, bare("reset", ANN, "State /state/property[name='mcc']"));
}

#[test]
fn an_operator_declares_more_entities_and_fields() {
    let udr = started();
    udr.0.set("udr_entities", "Roaming:root=trips:row=trip:version=2,Note:root=note:opaque");
    udr.0.set("udr_fields", "Roaming.land:attribute:mandatory,Roaming.days:default=1:reset=0:range=0-90,Subscriber.Born:fixed,Subscriber.Tags:list");
    let trip = |text| with_content("create createEntityIfNotExist", ANN, "Roaming /trips", text);
    udr.refuses(19, trip("<trip/>"));
    udr.refuses(18, trip("<trip land='fr'><days>91</days></trip>"));
    udr.does(
        trip("<trip land='fr'/>")
            + &trip("<trip land='de'/>")
            + &bare("reset", ANN, "Roaming /trips/trip[@land='de']"),
    );
    udr.shows(ANN, "<trips><version>2</version><trip land=\"fr\"><days>1</days></trip><trip land=\"de\"><days>0</days></trip></trips>");

    let note = "<note a='1'><!-- kept --><any/></note>";
    udr.does(with_content("create", ANN, "Note", note));
    udr.shows(ANN, note);
    udr.refuses(46, bare("deleteFieldSet", ANN, "Note /note"));
    udr.refuses(13, with_fields("updateField", ANN, "Note", "a=2"));

    udr.does(with_fields("updateField", ANN, "Subscriber", "Born=1990 Tags=a Tags=b"));
    udr.refuses(31, with_fields("updateField clearAll", ANN, "Subscriber", "Born=1991"));
    for (item, why) in [
        ("Subscriber.IMSI", "cannot be declared"),
        ("Subscriber.PType", "cannot be declared"),
        ("Quota.x:colour", "is not mandatory"),
        ("Quota.x:range=1-2:default=3", "from 1 to 2"),
    ] {
        udr.0.cli(&["settings", "set", "udr_fields", item]).fails_with(&[why]);
    }

    udr.0.set("udr_entities", "none");
    udr.0.set("udr_fields", "none");
    udr.shows(ANN, "Born=1990 Tags=a Tags=b *<note*<land>fr</land>");
}
