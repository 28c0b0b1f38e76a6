//! `revfs serve`, through curl and a real browser.

use std::io::{BufRead, BufReader};
use std::process::{Child, Stdio};

use serde_json::json;

use crate::sandbox::Sandbox;
use crate::support::browser::Browser;
use crate::support::damage::{flip, noise};

/// A running `revfs serve`.
pub struct Served<'a> {
    sandbox: &'a Sandbox,
    process: Child,
    pub url: String,
}

impl<'a> Served<'a> {
    pub fn new(sandbox: &'a Sandbox) -> Self {
        let mut process =
            sandbox.command("revfs").arg("serve").stdout(Stdio::piped()).spawn().unwrap();
        let url = BufReader::new(process.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        Self { sandbox, process, url }
    }

    /// Runs a script in which `$url` is the printed URL and `get` is curl.
    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        let url = &self.url;
        self.sandbox.sh(&format!("url={url}; get() {{ curl -sSL --path-as-is \"$@\"; }}\n{script}"))
    }

    #[track_caller]
    pub fn get(&self, route: &str) -> String {
        self.sh(&format!("get --fail \"$url\"'{route}'"))
    }

    pub fn status(&self, arguments: &str) -> String {
        self.sh(&format!("get -o /dev/null -w '%{{http_code}}' {arguments}"))
    }

    fn token(&self) -> &str {
        self.url.split('/').nth(3).unwrap()
    }
}

impl Drop for Served<'_> {
    fn drop(&mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
    }
}

#[test]
fn a_browser_goes_from_the_timeline_to_an_old_file_to_its_diff() {
    let sandbox = Sandbox::mounted();
    sandbox.sh(r#"
        cd mnt/work; mkdir notes
        printf 'keep\nold\n' > 'notes/a <b>#?.txt'; revfs snapshot -m First
        printf 'keep\n<i>new</i>\n' > 'notes/a <b>#?.txt'; revfs snapshot -m '<i>Second</i>' --tag v1
        rm -r notes
        echo '<title>calm</title><link rel=stylesheet href=s.css><p>Hello
              <script>document.title = "ran"</script><a href=picture.svg>picture</a>' > index.html
        echo 'p { color: rgb(1, 2, 3) }' > s.css
        echo '<svg xmlns="http://www.w3.org/2000/svg" id="calm" onload="this.id = 1"/>' > picture.svg
        revfs snapshot -m Third
    "#);
    let served = Served::new(&sandbox);
    let mut browser = Browser::new(&sandbox);
    browser.open(&served.url);
    assert_eq!(
        browser.texts(".timeline .subject a"),
        json!(["Third", "main", "<i>Second</i>", "v1", "First"])
    );
    for link in ["Second", "Browse files", "notes", "a <b>#?.txt"] {
        browser.click(link);
    }
    assert_eq!(browser.texts(".code td"), json!(["keep", "<i>new</i>"]));
    assert_eq!(browser.texts(".version .subject"), json!(["Third", "<i>Second</i>", "First"]));
    browser.click("Diff");
    assert_eq!(browser.texts("tr.removed > *"), json!(["2", "", "-old"]));
    assert_eq!(browser.texts("tr.added > *"), json!(["", "2", "+<i>new</i>"]));

    // A stored page is shown with its styles, but runs nothing and never sees the token.
    browser.click("Files");
    browser.click("View as site");
    let seen = "[document.title, origin, document.referrer, getComputedStyle(document.querySelector('p')).color]";
    assert_eq!(browser.evaluate(seen), json!(["calm", "null", "", "rgb(1, 2, 3)"]));
    assert!(!browser.evaluate("location.href").to_string().contains(served.token()));
    browser.click("picture");
    assert_eq!(browser.evaluate("[document.documentElement.id, origin]"), json!(["calm", "null"]));
}

#[test]
fn nothing_is_shown_without_the_token() {
    let sandbox = Sandbox::mounted();
    sandbox.sh("for n in 1 2; do echo $n > mnt/work/README.md; revfs snapshot; done");
    let served = Served::new(&sandbox);
    assert!(served.url.starts_with("http://127.0.0.1:"));
    let site = served.sh("get -o /dev/null -w '%{url_effective}' ${url}site/1/");
    let origin = served.url.split(served.token()).next().unwrap();
    let key = site.split('/').nth(5).unwrap();
    let cases = [
        ("$url".into(), "200"),
        (site.clone(), "200"),
        (origin.to_owned(), "403"),
        (format!("{origin}{}/", &served.token()[1..]), "403"),
        (format!("{origin}{key}/"), "403"),
        (site.replace("/site/1/", "/site/2/"), "403"),
        ("-H 'Host: example.org' $url".into(), "403"),
        ("-d x $url".into(), "405"),
        ("-H \"Long: $(printf %080000d 0)\" $url".into(), "431"),
        ("${url}raw/1/../../repo/format".into(), "404"),
        ("${url}tree/99/".into(), "404"),
        ("${url}tree/1/%00".into(), "404"),
        ("${url}tree/1/?page=0".into(), "400"),
        ("${url}tree/1/?page=4294967295".into(), "200"),
    ];
    for (arguments, status) in cases {
        assert_eq!(served.status(&arguments), status, "{arguments}");
    }
    assert!(!served.sh(&format!("get -i {site} {site}missing")).contains(served.token()));
    let head = served.sh("get -I ${url}raw/1/README.md");
    assert!(head.contains("Policy: sandbox") && head.contains("Disposition: attachment"), "{head}");
}

#[test]
fn downloads_have_the_stored_bytes() {
    let sandbox = Sandbox::mounted();
    sandbox.sh(r#"
        cd mnt/work; long=$(printf 'n%.0s' {1..200}); mkdir -p dir/{empty,$long}
        head -c 3000000 /dev/urandom > dir/large; echo -n 0123456789 > digits
        echo deep > dir/$long/$long; ln dir/$long/$long dir/second; chmod 750 dir/large
        ln -s "./$long//$long" dir/link; touch $'dir/\xff'; mkfifo dir/pipe
        revfs snapshot
    "#);
    let served = Served::new(&sandbox);
    served.sh(r#"
        get ${url}raw/latest/dir/large | cmp - mnt/revs/1/dir/large
        head -c 1234567 mnt/revs/1/dir/large > part; get -C - -o part ${url}raw/1/dir/large
        cmp part mnt/revs/1/dir/large
        get --fail ${url}raw/1/dir/%FF
        get -OJ ${url}tar/1/dir; tar xf dir.tar
        diff -r --no-dereference -x pipe dir mnt/revs/1/dir
        list() { (cd $1; find . -printf '%p %M %Ts %n\n' | sort); }
        same "$(list dir)" "$(list mnt/revs/1/dir)"
        get -0 ${url}tar/1/ | tar t | grep -x repo-1/digits
    "#);
    for (options, expected) in [
        ("-r 2-4", "234 206"),
        ("-r 7-", "789 206"),
        ("-r -2", "89 206"),
        ("-r 8-99", "89 206"),
        ("-r 10- -o /dev/null", " 416"),
        ("-r 0-1,4-5", "0123456789 200"),
        ("-r 2-4 -H 'If-Range: \"other\"'", "0123456789 200"),
    ] {
        let script = format!("get {options} -w ' %{{http_code}}' ${{url}}raw/1/digits");
        assert_eq!(served.sh(&script), expected, "{options}");
    }
}

#[test]
fn a_download_of_damaged_data_fails() {
    let sandbox = Sandbox::mounted();
    let bytes = noise(&sandbox, "file", 9000);
    sandbox.sh("cp file mnt/work; revfs snapshot; revfs verify; revfs unmount mnt");
    flip(&sandbox, "repo/db/*.blob", &bytes[100..132]);
    let served = Served::new(&sandbox);
    assert_eq!(served.status("${url}tree/1/file"), "500");
    for route in ["raw/1/file", "tar/1/"] {
        // The connection is cut short (18), or the status is an error (22).
        served.sh(&format!("exits 18,22 curl -sSL --fail -o out ${{url}}{route}"));
    }
    assert!(served.get("tree/1/").contains(">file<"));
}

#[test]
fn a_site_follows_the_url_rules() {
    let sandbox = Sandbox::mounted();
    sandbox.sh(r#"
        cd mnt/work; mkdir a b c d e
        for file in a.ftd {a,b}/index.ftd {a,b,c}.md {a,b,c,d}/README.md e/index.html style.css; do
            echo "from $file" > $file
        done
        printf '# A `b`!\n# A b\n' > d.txt.md
        echo '*top* [down](d/README.md#x) [bad](javascript:x) <script>1</script>' > README.md
        revfs snapshot
    "#);
    let served = Served::new(&sandbox);
    for (url, expected) in [
        ("a", "<pre>from a.ftd"),
        ("b", "<pre>from b/index.ftd"),
        ("c/index.html", "<p>from c.md"),
        ("d/", "<p>from d/README.md"),
        ("e", "from e/index.html"),
        ("", "<em>top</em>"),
        ("d.txt", "<h1 id=\"a-b\">A <code>b</code>!</h1>\n<h1 id=\"a-b-1\">"),
        ("", "/d/README#x\""),
    ] {
        assert!(served.get(&format!("site/1/{url}")).contains(expected), "{url}");
    }
    assert_eq!(served.get("site/1/c.md"), "from c.md\n");
    assert_eq!(served.status("${url}site/1/f"), "404");
    let readme = served.get("tree/1/");
    assert!(readme.contains("<em>top</em>") && readme.contains("/tree/1/d/README.md#x"));
    assert!(!readme.contains("<script") && !readme.contains("javascript:"));
}

#[test]
fn long_lists_are_paged() {
    let sandbox = Sandbox::mounted();
    sandbox.sh("
        cd mnt/work; touch file{001..510}; seq 2500 > lines; revfs snapshot -m note1
        for n in {2..52}; do echo $n > file001; revfs snapshot -m note$n; done
    ");
    let served = Served::new(&sandbox);
    for (route, next, last, first_of_next) in [
        ("", "?start=2", ">note3<", ">note2<"),
        ("timeline/main/", "?start=2", ">note3<", ">note2<"),
        ("tree/1/", "?page=2", ">file500<", ">file501<"),
        ("tree/1/lines", "?page=2", "<td>2000<", "<td>2001<"),
        ("tree/52/file001", "?versions=2", ">note33<", ">note32<"),
        ("diff/1/", "?page=2", ">file050<", ">file051<"),
        ("diff/1/lines", "?lines=2", "</span>1999<", "</span>2000<"),
    ] {
        let one = served.get(route);
        let two = served.get(&format!("{route}{next}"));
        assert!(one.contains(&format!("rel=\"next\" href=\"{next}\"")), "{route}");
        assert!(one.contains(last) && !one.contains(first_of_next), "{route}");
        assert!(two.contains(first_of_next) && !two.contains(last), "{route}{next}");
    }
    assert!(served.get("diff/52/?from=7").contains(">-</span>7</td>"));
}

#[test]
fn serving_needs_no_mount_and_blocks_no_command() {
    let sandbox = Sandbox::new();
    sandbox.sh("revfs init repo");
    let served = Served::new(&sandbox);
    assert!(served.get("").contains("There is no revision yet"));
    sandbox.sh(
        "revfs mount repo mnt; echo one > mnt/work/a; revfs snapshot --tag v1; revfs unmount mnt",
    );
    assert_eq!(served.get("raw/v1/a"), "one\n");
    assert!(served.get("refs").contains(">v1<"));
    let address = served.url.split('/').nth(2).unwrap();
    sandbox.refuses(&format!("revfs serve --listen {address}"), 1, "cannot listen on");
    sandbox.refuses("revfs serve --listen nonsense", 2, "write it like 8080");
    drop(served);
    // The daemon holds the lock until it has ended.
    sandbox.sh("flock -w 60 repo/lock true");
}
