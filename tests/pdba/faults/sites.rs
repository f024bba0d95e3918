//! Two nodes and a witness, with a round trip of some 20 ms between any two of their sites.

use std::time::{Duration, Instant};

use crate::harness::{Cluster, Fate, Load, WITNESS};

fn mend_links(cluster: &Cluster) {
    cluster.heal();
    cluster.proxies.rule(|_, _| Fate::Arrives(Instant::now() + Duration::from_millis(10)));
}

#[test]
fn writes_go_on_and_none_is_lost_whichever_site_goes_and_whichever_link_is_cut() {
    let mut cluster = Cluster::with_witness(&[]).start();
    mend_links(&cluster);
    let load = Load::start(&cluster);
    let settle = |cluster: &Cluster, away: usize| {
        mend_links(cluster);
        cluster.comes_to_serve(away);
        load.goes_on();
    };
    for is_cut_off in [false, true] {
        for role in 0..3 {
            let active = cluster.active();
            let lost = [active, 1 - active, WITNESS][role];
            if is_cut_off {
                cluster.isolate(lost)
            } else {
                cluster[lost].kill()
            }
            cluster.active_among(&Vec::from_iter((0..2).filter(|node| *node != lost)));
            load.goes_on();
            if !is_cut_off {
                cluster[lost].launch();
            }
            settle(&cluster, lost);
        }
    }
    for link in 0..3 {
        let active = cluster.active();
        let (one, other) = [(active, 1 - active), (active, WITNESS), (1 - active, WITNESS)][link];
        [(one, other), (other, one)].into_iter().for_each(|(from, to)| cluster.cut(from, to));
        cluster[one].raises("mate_absent");
        load.goes_on();
        settle(&cluster, other);
    }
    load.check(&cluster[cluster.active()]);
    cluster.in_step();
    cluster[0].cli(&["verify"]).ok();
}
