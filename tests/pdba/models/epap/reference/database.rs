//! The model: a few maps, and the rules written as plainly as they can be.

use std::collections::{BTreeMap, BTreeSet};

use super::commands::Command::{self, *};
use super::commands::{Entity, Lists, Route, Span, each, entity_text, lists_text};

#[derive(Clone, Default, PartialEq)]
pub struct Database {
    entities: BTreeSet<Entity>,
    imsis: BTreeMap<u64, u8>,
    /// A DN on an IMSI has no entity of its own.
    dns: BTreeMap<u64, (Option<u64>, Route)>,
    blocks: BTreeMap<Span, Route>,
    imeis: BTreeMap<u64, (Lists, BTreeSet<u64>)>,
    imei_blocks: BTreeMap<Span, Lists>,
}

/// The error is a reply from its return code on.
type Outcome<T = ()> = Result<T, String>;

fn require(condition: bool, code: u32) -> Outcome {
    if condition { Ok(()) } else { Err(code.to_string()) }
}

fn found<T>(record: Option<T>) -> Outcome<T> {
    record.ok_or("1013".into())
}

fn conflict(what: String) -> Outcome {
    Err(format!("1014, data ({what})"))
}

fn overlapping<T>(blocks: &BTreeMap<Span, T>, span: Span) -> impl Iterator<Item = (&Span, &T)> {
    blocks.iter().filter(move |(block, _)| block.0 <= span.1 && span.0 <= block.1)
}

fn joined(values: impl IntoIterator<Item: ToString>) -> String {
    values.into_iter().map(|value| value.to_string()).collect::<Vec<_>>().join(", ")
}

fn list(name: &str, items: impl Iterator<Item = String>) -> Outcome<String> {
    let items = joined(items);
    require(!items.is_empty(), 1013).map(|()| format!("0, data (segment 1, {name} ({items}))"))
}

fn sublist(name: &str, values: impl IntoIterator<Item: ToString>) -> String {
    each(name, Some(format!("({})", joined(values))).filter(|list| list != "()"))
}

impl Database {
    /// The reply, or `None` for a write that succeeded.
    pub fn run(&mut self, command: &Command) -> Option<String> {
        let mut changed = self.clone();
        let reply = match changed.apply(command) {
            Ok(None) if changed != *self => {
                *self = changed;
                return None;
            }
            Ok(None) => "1017".into(),
            Ok(Some(reply)) | Err(reply) => reply,
        };
        Some(format!("rsp (rc {reply})"))
    }

    pub fn counts(&self) -> serde_json::Value {
        serde_json::json!({
            "imsi": self.imsis.len(), "dn": self.dns.len(), "dnblock": self.blocks.len(),
            "ne": self.entities.len(), "imei": self.imeis.len(), "imsirange": 0, "imeiblock": self.imei_blocks.len(),
        })
    }

    fn apply(&mut self, command: &Command) -> Outcome<Option<String>> {
        match *command {
            EnterEntity(entity) => require(self.entities.insert(entity), 1015)?,
            DeleteEntity(entity) => {
                require(self.entities.remove(&entity), 1013)?;
                if self.usage(entity) != "counts ()" {
                    return Err(format!("1022, data ({})", self.usage(entity)));
                }
            }
            EnterImsi { imsi, ref dns, sp, force } => self.enter_imsi(imsi, dns, sp, force)?,
            EnterDns { ref dns, route, force } => {
                let same = dns.iter().all(|dn| self.dns.get(dn) == Some(&(None, route)));
                if let Some(dn) = dns.iter().find(|dn| !force && !same && self.dns.contains_key(dn))
                {
                    conflict(format!("dn {dn}"))?;
                }
                require(dns.len() <= 8, 1027)?;
                self.name(route.entity)?;
                self.dns.extend(dns.iter().map(|dn| (*dn, (None, route))));
            }
            EnterBlock { span, route, force } => {
                if let Some((old, old_route)) = overlapping(&self.blocks, span).next()
                    && !(*old == span && (force || *old_route == route))
                {
                    conflict(format!("bdn {}, edn {}", old.0, old.1))?;
                }
                self.name(route.entity)?;
                self.blocks.insert(span, route);
            }
            UpdateImsi { imsi, sp } => {
                found(self.imsis.insert(imsi, sp))?;
                self.name(Some((sp, false)))?;
            }
            UpdateDns { ref dns, route } => {
                require(dns.iter().all(|dn| self.dns.contains_key(dn)), 1013)?;
                require(dns.len() <= 8, 1027)?;
                self.name(route.entity)?;
                for dn in dns {
                    let imsi = self.dns[dn].0.filter(|_| self.route(*dn).entity == route.entity);
                    let route = Route {
                        pt: route.pt.or(self.dns[dn].1.pt),
                        entity: route.entity.filter(|_| imsi.is_none()),
                    };
                    self.dns.insert(*dn, (imsi, route));
                }
            }
            MoveDns { ref dns, imsi } => {
                found(self.imsis.get(&imsi))?;
                for dn in dns {
                    let record = found(self.dns.get_mut(dn))?;
                    *record = (Some(imsi), Route { entity: None, ..record.1 });
                }
                require(self.dns_of(imsi).count() <= 8, 1027)?;
            }
            UpdateBlock { span, route } => {
                let old = found(self.blocks.get_mut(&span))?;
                *old = Route { pt: route.pt.or(old.pt), ..route };
                self.name(route.entity)?;
            }
            DeleteImsi(imsi) => {
                found(self.imsis.remove(&imsi))?;
                self.dns.retain(|_, (on, _)| *on != Some(imsi));
            }
            DeleteDn(dn) => _ = found(self.dns.remove(&dn))?,
            DeleteBlock(span) => _ = found(self.blocks.remove(&span))?,
            _ => return self.apply_eir(command),
        }
        Ok(None)
    }

    fn enter_imsi(&mut self, imsi: u64, dns: &[u64], sp: Option<u8>, force: bool) -> Outcome {
        let old_sp = self.imsis.get(&imsi).copied();
        let sp =
            sp.or(old_sp).ok_or("1019, data (reason \"sp parameter expected for a new IMSI\")")?;
        if force {
            self.dns.retain(|dn, (on, _)| *on != Some(imsi) && !dns.contains(dn));
        } else if old_sp.is_some_and(|old| old != sp) {
            conflict(format!("imsi {imsi}"))?;
        }
        for dn in dns {
            if self.dns.entry(*dn).or_insert((Some(imsi), Route::default())).0 != Some(imsi) {
                conflict(format!("dn {dn}"))?;
            }
        }
        require(self.dns_of(imsi).count() <= 8, 1027)?;
        self.imsis.insert(imsi, sp);
        self.name(Some((sp, false)))
    }

    fn apply_eir(&mut self, command: &Command) -> Outcome<Option<String>> {
        match *command {
            EnterImei { imei, lists, ref imsis, force } => {
                let new = (lists, imsis.iter().copied().collect());
                if self
                    .imeis
                    .insert(imei, new)
                    .is_some_and(|old| !force && old != self.imeis[&imei])
                {
                    conflict(format!("imei {imei}"))?;
                }
            }
            AddImsis { imei, ref imsis } => {
                self.imeis.get_mut(&imei).ok_or("1042")?.1.extend(imsis)
            }
            UpdateImei { imei, lists } => found(self.imeis.get_mut(&imei))?.0 = lists,
            DeleteImei(imei) => _ = found(self.imeis.remove(&imei))?,
            RemoveImsi { imei: Some(imei), imsi } => {
                require(found(self.imeis.get_mut(&imei))?.1.remove(&imsi), 1038)?
            }
            RemoveImsi { imei: None, imsi } => {
                require(
                    self.imeis.values_mut().filter_map(|(_, imsis)| imsis.take(&imsi)).count() > 0,
                    1038,
                )?;
            }
            EnterImeiBlock { span, lists } => {
                if let Some((old, _)) = overlapping(&self.imei_blocks, span)
                    .next()
                    .filter(|old| *old != (&span, &lists))
                {
                    conflict(format!("bimei {}, eimei {}", old.0, old.1))?;
                }
                self.imei_blocks.insert(span, lists);
            }
            DeleteImeiBlock(span) => _ = found(self.imei_blocks.remove(&span))?,
            _ => return self.retrieve(command).map(Some),
        }
        require(self.imeis.values().all(|(_, imsis)| imsis.len() <= 8), 1039)?;
        let mut lists =
            self.imeis.values().map(|(lists, _)| lists).chain(self.imei_blocks.values());
        require(lists.all(|lists| lists.contains(&true)), 1042).map(|()| None)
    }

    fn retrieve(&self, command: &Command) -> Outcome<String> {
        let imeis = |wanted: &dyn Fn(u64, &BTreeSet<u64>) -> bool| {
            let handsets = self.imeis.iter().filter(|(imei, (_, imsis))| wanted(**imei, imsis));
            list(
                "imeis",
                handsets.map(|(imei, (lists, imsis))| {
                    format!(
                        "imei (id {imei}, svn 0, {}{})",
                        lists_text(lists),
                        sublist("imsis", imsis)
                    )
                }),
            )
        };
        let imei_blocks = |span| {
            list(
                "imeiblocks",
                overlapping(&self.imei_blocks, span).map(|((first, last), lists)| {
                    format!("imeiblock (bimei {first}, eimei {last}, {})", lists_text(lists))
                }),
            )
        };
        match *command {
            FindDn(dn) => {
                self.retrieve(&ListDns((dn, dn))).or_else(|_| self.retrieve(&ListBlocks((dn, dn))))
            }
            FindImei(imei) => {
                imeis(&|other, _| other == imei).or_else(|_| imei_blocks((imei, imei)))
            }
            ListDns((first, last)) => list(
                "dns",
                self.dns.range(first..=last).map(|(dn, (imsi, _))| {
                    format!("dn (id {dn}{}{})", each("imsi", imsi), self.route(*dn))
                }),
            ),
            ListBlocks(span) => list(
                "dnblocks",
                overlapping(&self.blocks, span).map(|((first, last), route)| {
                    format!("dnblock (bdn {first}, edn {last}{route})")
                }),
            ),
            ListImsis => list(
                "imsis",
                self.imsis.iter().map(|(imsi, sp)| {
                    format!("imsi (id {imsi}{}, sp {sp})", sublist("dns", self.dns_of(*imsi)))
                }),
            ),
            ListEntities => list(
                "nes",
                self.entities
                    .iter()
                    .map(|entity| format!("({}, {})", entity_text(entity), self.usage(*entity))),
            ),
            ListImeis(None) => imeis(&|_, _| true),
            ListImeis(Some(imsi)) => {
                imeis(&|_, imsis| imsis.contains(&imsi)).or(Err("1038".into()))
            }
            ListImeiBlocks => imei_blocks((0, u64::MAX)),
            _ => unreachable!("{command} is a write"),
        }
    }

    fn name(&mut self, entity: Option<Entity>) -> Outcome {
        entity.map_or(Ok(()), |entity| require(!self.entities.insert(entity) || entity.1, 1021))
    }

    fn dns_of(&self, imsi: u64) -> impl Iterator<Item = &u64> {
        self.dns.iter().filter(move |(_, (on, _))| *on == Some(imsi)).map(|(dn, _)| dn)
    }

    fn route(&self, dn: u64) -> Route {
        let (imsi, route) = self.dns[&dn];
        Route { entity: imsi.map(|imsi| (self.imsis[&imsi], false)).or(route.entity), ..route }
    }

    fn usage(&self, entity: Entity) -> String {
        let counts = [
            ("imsi", self.imsis.values().filter(|sp| (**sp, false) == entity).count()),
            ("dn", self.dns.keys().filter(|dn| self.route(**dn).entity == Some(entity)).count()),
            ("dnblock", self.blocks.values().filter(|route| route.entity == Some(entity)).count()),
        ];
        format!(
            "counts ({})",
            joined(
                counts
                    .iter()
                    .filter(|(_, count)| *count > 0)
                    .map(|(name, count)| format!("{name} {count}"))
            )
        )
    }
}
