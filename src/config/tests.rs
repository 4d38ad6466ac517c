use std::path::Path;

use super::keys::{ARRAY, SERVER};
use super::*;

const TANK: &str = "[[array]]\nname = 'tank'\nmembers = ['a', 'b']\n";
const EXAMPLE: &str = include_str!("../../config/stripewise.toml");

fn parse(text: &str) -> Result<Config, String> {
    read::parse(text, Path::new("/srv")).map_err(|why| why.locate(Path::new("f"), text).to_string())
}

fn shown(text: &str) -> String {
    parse(text).unwrap().to_string()
}

#[test]
fn spellings_of_keys_and_values_mean_the_same() {
    let plain = shown(&format!(
        "{TANK}level = '10'\nlayout = 'left-asymmetric'\nread-only = true\njob-rate = '50M'\n\
         [array.cache]\nsize = '1G'\nlow-water = 0.25\nmax-age = '90s'\nmode = 'write-through'"
    ));
    let loose = "[Array]\nNAME = 'tank'\nmembers = ['./a', '/srv/b']\nlevel = 'RAID 1+0'\n\
        layout = 'Left Asymmetric'\nread_only = 'Yes'\njobRate = '50 MiB/s'\n\
        cache_size = 1_073_741_824\ncache.low_water = '25 %'\ncache.max-age = '1.5 min'\n\
        cache-mode = 'Write Through'";
    assert_eq!(shown(loose), plain);
    for line in ["size = \"1G\"", "low-water = 0.25", "max-age = \"1m 30s\"", "level = \"10\""] {
        assert!(plain.contains(line), "no {line} in {plain}");
    }
}

#[test]
fn relative_paths_start_from_the_file() {
    let text = "listen = 'unix:s'\ncontrol = 'c'\nalert-command = ['./x', 'y/z']\n[[array]]\n\
                name = 't'\nmembers = ['d/a', 'nbd+unix:///e?socket=u', 'nbd://localhost/e']";
    let config = parse(text).unwrap();
    assert_eq!(config.listen[0].to_string(), "unix:/srv/s");
    assert_eq!(config.control, Some("/srv/c".into()));
    assert_eq!(config.alert_command, ["/srv/x", "y/z"]);
    let members = ["/srv/d/a", "nbd+unix:///e?socket=/srv/u", "nbd://localhost/e"];
    assert_eq!(config.arrays[0].members, members);
}

#[test]
fn the_advisors_disk_is_a_file_or_else_a_built_in_one() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("nvme"), "").unwrap();
    let disk = |name: &str| {
        let config = read::parse(&format!("{TANK}advisor.disk-model = '{name}'"), folder.path());
        config.ok().unwrap().arrays[0].advisor_disk.clone().unwrap()
    };
    assert_eq!([disk("hdd"), disk("SSD")], ["hdd", "sata-ssd"].map(Path::new));
    for file in ["nvme", "hdd.toml", "./hdd"] {
        assert_eq!(disk(file), folder.path().join(file));
    }
}

#[test]
fn mistakes_are_reported_with_their_line_and_the_way_out() {
    let cases = [
        ("", "cahce-size = '1G'", 4, "did you mean cache.size?"),
        ("", "max-age = 3", 4, "did you mean cache.max-age?"),
        ("", "[array.cache]\nsync = 'always'", 5, "belongs above the table"),
        ("", "listen = 10809", 4, "move it above the first table"),
        ("", "sync = 'allways'", 4, "did you mean \"always\"?"),
        ("", "layout = 'left-symetric'", 4, "did you mean \"left-symmetric\"?"),
        ("", "cache.size = 256M", 4, "cache.size = \"256M\""),
        ("", "cache.size = 256", 4, "256 B is too little"),
        ("", "cache.size = '1G'\ncache_size = '2G'", 5, "set twice"),
        ("", "cache.low-water = 0.9", 4, "high"),
        ("", "sync = “always”", 4, "straight quotes"),
        ("", "spares = [\n'c',\n'nbd+x://h',\n]", 6, "nbd://HOST"),
        ("", "spares = ['./a']", 4, "/srv/a is given twice"),
        ("", "[[array]]\nname = 'tank'\nmembers = 'c'", 5, "this name already"),
        ("", "[[array]]\nmembers = 'c'", 4, "has no name"),
        ("", "[[array]]\nname = 'b'", 4, "has no members"),
        ("", "[[aray]]\nname = 'b'", 4, "did you mean [[array]]?"),
        ("", "[cache]\nsize = '1G'", 5, "in an [[array]] table"),
        ("control = \"\u{fffd}\\q\"\n", "", 1, "save the file as UTF-8"),
        ("```toml\n", "", 1, "Markdown fence"),
        ("lisen = 1\n", "", 1, "did you mean listen?"),
        ("listen = '0.0.0.0:10809'\n", "", 1, "allow-plaintext"),
        ("tls.key = 'k'\n", "", 1, "both tls.certificate and tls.key"),
        ("alert-command = 'mail root'\n", "", 1, "[\"mail\", \"root\"]"),
        ("control = 'caf\u{fffd}'\n", "", 1, "save the file as UTF-8"),
    ];
    for (before, after, line, phrase) in cases {
        let error = parse(&format!("{before}{TANK}{after}")).map(drop).unwrap_err();
        assert!(
            error.starts_with(&format!("f, line {line}: ")) && error.contains(phrase),
            "{error}"
        );
    }
}

#[test]
fn only_required_tls_or_consent_opens_a_port_beyond_loopback() {
    let accepts =
        |listen: &str, more: &str| parse(&format!("listen = '{listen}'\n{more}\n{TANK}")).is_ok();
    for local in ["10809", ":10809", "localhost:1", "127.8.0.1:1", "[::1]:1", "/run/s"] {
        assert!(accepts(local, ""), "{local}");
    }
    let tls = "tls.certificate = 'c'\ntls.key = 'k'";
    for exposed in ["0.0.0.0:1", "[::]:1", "192.0.2.1:1", "nas.example:1"] {
        assert!(
            !accepts(exposed, "") && !accepts(exposed, &format!("{tls}\ntls.required = false"))
        );
        assert!(accepts(exposed, tls) && accepts(exposed, "allow-plaintext = true"));
    }
}

#[test]
fn a_reload_takes_over_live_keys_and_names_the_rest() {
    let mut running = parse(TANK).unwrap();
    let newer = parse(&format!("listen = 1\n{TANK}cache.size = '8M'\nread-only = true")).unwrap();
    let changes: Vec<_> = running.merge(&newer).into_iter().map(|c| (c.key, c.applied)).collect();
    let expected =
        [("listen", false), ("read-only of array tank", false), ("cache.size of array tank", true)];
    assert_eq!(changes, expected.map(|(key, applied)| (key.to_string(), applied)));
    assert_eq!(running.to_string(), shown(&format!("{TANK}cache.size = '8M'")));
}

#[test]
fn outage_wait_is_off_until_it_is_set_and_a_reload_sets_it() {
    let mut running = parse(TANK).unwrap();
    assert_eq!(running.arrays[0].outage_wait, Duration::ZERO);
    let changes = running.merge(&parse(&format!("{TANK}outage-wait = '2 min'")).unwrap());
    assert_eq!(changes, [Change { key: "outage-wait of array tank".into(), applied: true }]);
    assert_eq!(running.arrays[0].outage_wait, Duration::from_secs(120));
    assert!(running.to_string().contains("outage-wait = \"2m\""), "{running}");
}

/// The commented example with every `#key = value` line switched on.
fn example_in_full() -> String {
    let on = |line: &'static str| line.strip_prefix('#').filter(|rest| !rest.starts_with(' '));
    EXAMPLE.lines().map(|line| format!("{}\n", on(line).unwrap_or(line))).collect()
}

#[test]
fn what_is_shown_reads_back_the_same() {
    let once = shown(&example_in_full());
    assert_eq!(shown(&once), once);
}

#[test]
fn the_example_and_the_manual_have_every_key() {
    let manual = include_str!("../../docs/reference/configuration.md");
    for name in SERVER.iter().map(|key| key.name).chain(ARRAY.iter().map(|key| key.name)) {
        assert!(manual.contains(&format!("`{name}`")), "the manual lacks {name}");
        let line = format!("\n{} = ", name.rsplit('.').next().unwrap());
        assert!(example_in_full().contains(&line), "the example lacks {name}");
    }
}

#[test]
fn no_mangled_file_makes_the_reader_panic() {
    let whole: Vec<char> = example_in_full()
        .lines()
        .filter(|line| !line.starts_with('#'))
        .flat_map(|line| line.chars().chain(['\n']))
        .collect();
    let noise: Vec<char> = "[]{}=\"'.,#\n\\ 09-é“\0".chars().collect();
    let mut refused = 0;
    for seed in 0..3000 {
        let (mut random, mut text) = (fastrand::Rng::with_seed(seed), whole.clone());
        for _ in 0..random.usize(1..4) {
            let at = random.usize(..text.len() - 8);
            text.splice(at..at + random.usize(..8), random.choice(&noise).copied());
        }
        if let Err(error) = parse(&text.iter().collect::<String>()) {
            assert!(error.starts_with("f, line "), "seed {seed}: {error}");
            refused += 1;
        }
    }
    assert!(refused > 1000);
}
