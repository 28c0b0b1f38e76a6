//! The web view's answers about history, and the sizes of its pages and downloads.

use serde_json::json;

use crate::git::TOOLS;
use crate::sandbox::Sandbox;
use crate::support::browser::Browser;
use crate::support::damage::{flip, noise};
use crate::web::Served;

#[test]
fn a_browser_searches_jumps_compares_and_blames_even_on_a_phone() {
    let sandbox = Sandbox::mounted().with(TOOLS);
    sandbox.sh(r#"git init -q src; cd src; mkdir lib
        printf '// a <b>\nint a;\n' > lib/a.c; echo 'Old <i>Needle' > 'lib/gone <b>'; commit 'Start'
        echo 'int b;' >> lib/a.c; echo again >> 'lib/gone <b>'; commit 'Add a <needle> & more'
        seq 1000 | tr -d '\n' > a-name-that-is-far-too-long-for-the-width-of-a-phone; commit Elsewhere
        rm lib/gone*; commit Remove; cd ..; revfs import src"#);
    let served = Served::new(&sandbox);
    let mut browser = Browser::new(&sandbox);
    browser.become_phone();
    let found = |browser: &mut Browser, selector: &str| {
        let beyond = "[...document.querySelectorAll('.card, .button, input, td')].filter(e => e.getBoundingClientRect().right > 360)";
        assert_eq!(browser.evaluate(&format!("[innerWidth, {beyond}.length]")), json!([360, 0]));
        browser.texts(selector)
    };
    browser.open(&served.url);
    browser.submit("[name=to]", "2001-09-12");
    assert_eq!(found(&mut browser, ".timeline .number"), json!(["r3", "r2", "r1"]));

    browser.submit("[name=q]", "needle> &");
    assert_eq!(found(&mut browser, ".results .subject"), json!(["Add a <needle> & more"]));
    browser.click("Contents");
    browser.submit("[name=q]", "<i>needle");
    assert_eq!(
        found(&mut browser, ".results :is(.path, .number, mark)"),
        json!(["lib/gone <b>", "r2", "<i>Needle"])
    );
    browser.click("Names");
    browser.submit("[name=q]", "A.C");
    browser.click("lib/a.c");
    assert_eq!(found(&mut browser, ".code :is(.c, .k)"), json!(["// a <b>", "int", "int"]));
    browser.click("Blame");
    assert_eq!(
        found(&mut browser, ".origin a, td.line"),
        json!(["r1", "// a <b>", "int a;", "r2", "int b;"])
    );

    browser.click("Files");
    browser.click("lib");
    browser.click("History");
    assert_eq!(found(&mut browser, ".timeline .number"), json!(["r4", "r2", "r1"]));
    browser.click("Files");
    browser.click("Deleted files");
    assert_eq!(
        found(&mut browser, ".row .path, .row .path + *"),
        json!(["lib/gone <b>", "2 versions"])
    );
    browser.click("lib/gone");
    assert_eq!(
        found(&mut browser, ".version .subject"),
        json!(["Remove", "Add a <needle> & more", "Start"])
    );

    browser.click("Compare");
    browser.submit("[name=from]", "r2");
    assert_eq!(found(&mut browser, ".bar .badge"), json!(["added", "removed"]));
    assert_eq!(browser.texts(".git code"), json!([sandbox.sh("git -C src rev-parse HEAD").trim()]));
}

#[test]
fn a_search_goes_on_where_its_page_ended() {
    let sandbox = Sandbox::mounted();
    sandbox.sh("for n in {101..160}; do echo text > mnt/work/f$n; done; revfs snapshot");
    let served = Served::new(&sandbox);
    for query in ["q=F1&in=names", "q=text&in=contents"] {
        let first = served.get(&format!("search?{query}"));
        assert!(
            first.contains(">f150<") && !first.contains(">f151<") && first.contains("start=51")
        );
        let second = served.get(&format!("search?{query}&start=51"));
        assert!(
            second.contains(">f151<") && !second.contains(">f150<") && !second.contains("start=")
        );
    }
    assert_eq!(served.status("${url}'go?to=nothing'"), "404");
}

#[test]
fn a_page_stays_in_proportion_to_its_file() {
    let sandbox = Sandbox::mounted();
    sandbox.sh(r#"cd mnt/work; long=$(printf 'é%.0s' {1..120}); mkdir -p $long/$long/$long $(printf 'd/%.0s' {1..1000})
        { printf '[a]: x\n\n'; printf '[a] %.0s' {1..50000}; } > $long/$long/$long/README.md; revfs snapshot"#);
    let served = Served::new(&sandbox);
    let long = "%C3%A9".repeat(120);
    for route in [format!("tree/1/{long}/{long}/{long}"), format!("site/1/{long}/{long}/{long}")] {
        let page = served.get(&route);
        assert!(page.len() < 2 << 20 && page.contains("[a] [a]"), "{} bytes", page.len());
    }
    assert!(served.get(&format!("tree/1/{}", "d/".repeat(1000))).len() < 100 << 10);
}

#[test]
fn an_archive_has_names_of_any_bytes_and_length() {
    let sandbox = Sandbox::mounted();
    sandbox.sh(r#"dir=mnt/work/$'\xe9t\xe9'; mkdir $dir; echo 2 > $dir/z
        for n in 96 97 120; do echo 1 > $dir/$(printf 'x%.0s' $(seq $n)); done; revfs snapshot"#);
    Served::new(&sandbox)
        .sh("mkdir out; get ${url}tar/1/%E9t%E9 | tar x -C out; diff -r out mnt/revs/1");
}

#[test]
fn tar_refuses_an_archive_that_has_failed() {
    let sandbox = Sandbox::mounted();
    // It is short enough for the blocks that end an archive to stand in for it.
    let bytes = noise(&sandbox, "file", 500);
    sandbox.sh("cp file mnt/work; revfs unmount mnt");
    flip(&sandbox, "repo/db/*.blob", &bytes[100..132]);
    Served::new(&sandbox).sh("exits 18 curl -sS -o cut.tar ${url}tar/1/; exits 2 tar tf cut.tar; get -0 -o cut.tar ${url}tar/1/; exits 2 tar tf cut.tar");
}

#[test]
fn a_resumed_download_never_joins_two_versions() {
    let sandbox = Sandbox::mounted();
    sandbox.sh("cd mnt/work; echo old-old | tee f > same; revfs snapshot --tag v1; echo new-new > f; revfs snapshot");
    Served::new(&sandbox).sh("for name in latest main HEAD~0 @now; do
            printf old > part; exits 33 curl -sS -C - -o part ${url}raw/$name/f; same $(cat part) old
        done
        for route in 1/f v1/f latest/same; do printf old > part; get -C - -o part ${url}raw/$route; same $(cat part) old-old; done
        revfs tag -d v1; revfs forget 1; printf old > part; exits 33 curl -sS -C - -o part ${url}raw/latest/f");
}
