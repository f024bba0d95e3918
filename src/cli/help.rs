//! What `pdba --help` adds to each subcommand's own description: groups by task, and examples.

use std::fmt::Write;

use clap::{Command, CommandFactory};

use super::Cli;

const GROUPS: [(&str, &[&str]); 8] = [
    ("Getting started", &["demo", "serve", "status", "shell"]),
    ("Provisioning", &["records", "imsi-range", "profile", "history", "log"]),
    ("Files", &["import", "feed", "export", "convert", "jobs", "watch", "schedule"]),
    ("Cards and other copies", &["dsm", "lookup", "cards", "relay", "query-server"]),
    ("The cluster", &["switchover", "member", "backup", "restore", "verify", "recover"]),
    ("Operating", &["settings", "alarms", "connections", "user", "token", "certs"]),
    ("Measuring", &["bench"]),
    ("Installing", &["completions", "man"]),
];

/// What each does, and its arguments.
#[rustfmt::skip]
const EXAMPLES: &[(&str, &str)] = &[
    ("One node, for clients on this machine", "serve --data ./data"),
    ("The first of three; each is given the same --cluster", "serve --data /var/lib/pdba --name a --listen 192.0.2.1 --tls certs/node-a --cluster a=192.0.2.1,b=192.0.2.2,c=192.0.2.3"),
    ("The same flags, from a file", "serve --config /etc/pdba/pdba.toml"),
    ("The node on this machine", "status"),
    ("A cluster, through whichever node answers", "status --host 192.0.2.1,192.0.2.2 --tls certs/admin-ops"),
    ("Type requests such as ent_sub(dn 447700900123, rn 7002), or pipe them in", "shell"),
    ("Port a number", "records add dn dn=447700900123 rn=7002"),
    ("Show the numbers that start so", "records list dn 4477"),
    ("Show what holds a number, in any data model", "records find 447700900123"),
    ("Who ported it, and from what", "history 447700900123"),
    ("Each command as it is committed", "log --follow"),
    ("What has failed lately", "log --errors"),
    ("See what a file would do", "import ports.csv --dry-run"),
    ("Apply it, change the numbers that exist already, and list the lines that fail", "import ports.csv --update --log ports.log"),
    ("A regulator's file, at the agreed hour", "import ports.zip --feed ports.toml --at 2027-01-31T03:00Z"),
    ("A first draft, to edit and try with import --dry-run", "feed guess ports.zip"),
    ("Put back what job 12 has changed, after a look at what that would do", "jobs undo 12"),
    ("All of EPAP's data, as PDBI commands", "export --output all.pdbi"),
    ("SDS's, as CSV", "export --format sds-csv --output sds.csv"),
    ("Import each file that appears in a folder of the active", "watch add ports /srv/pdba/in --update"),
    ("Each kind of file with its own feed", "watch add ports /srv/pdba/in --feed All_*=full.toml --feed Return_*=returns.toml"),
    ("A card that keeps its copy on disk, and answers gRPC and ENUM", "dsm --from 127.0.0.1 --clli east --cardloc 1101 --data ./card --lookup-port 5890 --enum-port 5353"),
    ("Where a number is ported", "lookup 447700900123"),
    ("The same, on a card elsewhere", "lookup 447700900123 --card 192.0.2.20"),
    ("Whether a handset is barred with this SIM", "lookup --imei 35000000000001 --imsi 001010000000001"),
    ("Each card, and the level that 90% of them have reached", "cards --percent 90"),
    ("To a node that is up to date", "switchover"),
    ("To node b", "switchover --to b"),
    ("Add a replica, which prints the flags to start it with", "member add d=192.0.2.4"),
    ("Make it a voter once it has caught up", "member promote d"),
    ("From the active, while it serves", "backup pdba.backup"),
    ("Into an empty folder, as the user that will run the node", "restore pdba.backup --data /var/lib/pdba"),
    ("On the survivor with the highest level; it says what it would do, and asks", "recover --direct --host 192.0.2.1"),
    ("An export each midnight, in UTC", "schedule add nightly /srv/pdba/out --cron @daily --gzip"),
    ("Someone who may only look", "user set night-shift --role viewer"),
    ("For a porting gateway that calls the HTTP API", "token add gateway --role write --expires 90d"),
    ("Let a network of clients write", "settings add allow 192.0.2.0/24=write"),
    ("Acknowledge a write only once a second site has it", "settings set durability site"),
    ("For three nodes, a card and an operator", "certs ./certs --node a --node b --node c --card east --admin ops"),
];

fn about(command: &Command) -> String {
    command.get_about().map(ToString::to_string).unwrap_or_default()
}

fn with_examples(command: Command) -> Command {
    let own =
        EXAMPLES.iter().filter(|(_, line)| line.split(' ').next() == Some(command.get_name()));
    let examples = Vec::from_iter(own.map(|(what, line)| format!("  # {what}\n  pdba {line}")));
    match examples.is_empty() {
        true => command,
        false => command.after_help(format!("Examples:\n{}", examples.join("\n\n"))),
    }
}

/// The whole command line.
pub(super) fn command() -> Command {
    let cli = Cli::command().mut_subcommands(with_examples);
    let (heading, name_style) = (*cli.get_styles().get_header(), *cli.get_styles().get_literal());
    let mut page = String::from("{about}\n\n{usage-heading} {usage}\n");
    for (title, names) in GROUPS {
        _ = writeln!(page, "\n{heading}{title}:{heading:#}");
        for subcommand in names.iter().filter_map(|name| cli.find_subcommand(name)) {
            let (name, about) = (subcommand.get_name(), about(subcommand));
            _ = writeln!(page, "  {name_style}{name:14}{name_style:#}{about}");
        }
    }
    _ = writeln!(page, "\n{heading}Options:{heading:#}\n{{options}}\n");
    cli.help_template(page + "`pdba help COMMAND` gives a command's flags, and examples.\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    const REFERENCE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/reference/commands.md");
    const REFERENCE_START: &str = "\
# Commands and flags

Every subcommand of `pdba` and its flags, for looking one up. The same is at hand as `pdba help import` or `man pdba-import`.
The [settings](settings.md), which are changed while a cluster runs, have a page of their own.

<!-- Made from the program by `make reference`. -->

Any command takes these:
";

    #[test]
    fn each_subcommand_is_in_one_group() {
        let mut grouped = GROUPS.map(|(_, names)| names).concat();
        let cli = command();
        let mut all = Vec::from_iter(cli.get_subcommands().map(Command::get_name));
        grouped.sort_unstable();
        all.sort_unstable();
        assert_eq!(grouped, all);
    }

    #[test]
    fn each_example_is_a_valid_command() {
        for (_, line) in EXAMPLES {
            command()
                .try_get_matches_from(["pdba"].into_iter().chain(line.split(' ')))
                .expect(line);
        }
    }

    fn flags(command: &Command, page: &mut String) {
        let mut header = "\n| flag | meaning |\n| --- | --- |\n";
        for flag in command.get_arguments().filter(|flag| !flag.is_hide_set()) {
            let takes_value = flag.get_action().takes_values();
            let value = flag
                .get_value_names()
                .map_or(flag.get_id().as_str().to_uppercase(), |it| it[0].to_string());
            let name = match flag.get_long() {
                Some(long) if takes_value => format!("--{long} {value}"),
                Some(long) => format!("--{long}"),
                None => value,
            };
            let mut notes = Vec::from_iter(flag.get_help().map(ToString::to_string));
            let choices = Vec::from_iter(
                flag.get_possible_values().iter().map(|it| format!("`{}`", it.get_name())),
            );
            notes.extend(
                (takes_value && !choices.is_empty())
                    .then(|| format!("[one of {}]", choices.join(", "))),
            );
            notes.extend(
                flag.get_default_values().iter().map(|it| format!("[default: `{}`]", it.display())),
            );
            notes.extend(
                flag.get_env().map(|it| format!("[or `{}` in the environment]", it.display())),
            );
            notes.extend(flag.is_required_set().then(|| "[required]".into()));
            let [name, meaning] = [name, notes.join(" ")].map(|it| it.replace('|', "\\|"));
            *page += &format!("{}| `{name}` | {meaning} |\n", std::mem::take(&mut header));
        }
    }

    fn describe(path: &str, command: &Command, page: &mut String) {
        let path = format!("{path} {}", command.get_name());
        *page += &match path.matches(' ').count() {
            1 => format!("\n### {path}\n\n{}.\n", about(command)),
            _ => format!("\n**{path}**: {}.\n", about(command)),
        };
        flags(command, page);
        command.get_subcommands().for_each(|inner| describe(&path, inner, page));
    }

    #[test]
    fn the_reference_of_commands_is_that_of_the_program() {
        let (cli, mut page) = (command(), String::from(REFERENCE_START));
        flags(&cli, &mut page);
        for (title, names) in GROUPS {
            page += &format!("\n## {title}\n");
            names
                .iter()
                .for_each(|name| describe("pdba", cli.find_subcommand(name).unwrap(), &mut page));
        }
        if std::env::var_os("PDBA_WRITE_REFERENCE").is_some() {
            std::fs::write(REFERENCE, &page).unwrap();
        }
        assert!(std::fs::read_to_string(REFERENCE).unwrap() == page, "run `make reference`");
    }
}
