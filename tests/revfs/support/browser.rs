//! Headless Chromium, driven over its DevTools pipe.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Stdio};

use serde_json::{Value, json};

use crate::sandbox::Sandbox;

/// The pipe is descriptors 3 and 4. The tests run as root, as whom Chromium has no sandbox.
const LAUNCH: &str = "exec timeout 180 chromium --headless --no-sandbox --disable-gpu --disable-quic \
    --no-first-run --disable-background-networking --disable-component-update --disable-sync \
    --host-resolver-rules='MAP * ~NOTFOUND, EXCLUDE 127.0.0.1' --window-size=1200,800 \
    --user-data-dir=\"$HOME/chromium\" --remote-debugging-pipe 3<&0 4>&1 < /dev/null &> chromium.log";

pub struct Browser {
    process: Child,
    messages: BufReader<ChildStdout>,
    /// The tab, once there is one.
    session: Option<Value>,
    loads: usize,
}

impl Browser {
    pub fn new(sandbox: &Sandbox) -> Self {
        let mut bash = sandbox.command("bash");
        bash.args(["-c", LAUNCH]).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut process = bash.spawn().unwrap();
        let messages = BufReader::new(process.stdout.take().unwrap());
        let mut browser = Self { process, messages, session: None, loads: 0 };
        let tab = browser.call("Target.createTarget", json!({ "url": "about:blank" }));
        let tab = json!({ "targetId": tab["targetId"], "flatten": true });
        browser.session = Some(browser.call("Target.attachToTarget", tab)["sessionId"].take());
        browser.evaluate("document.readyState");
        browser.call("Page.enable", json!({}));
        browser
    }

    pub fn open(&mut self, url: &str) {
        self.load(|browser| _ = browser.call("Page.navigate", json!({ "url": url })));
    }

    /// Clicks, with the mouse, on the first link whose text holds `text`.
    #[track_caller]
    pub fn click(&mut self, text: &str) {
        let point = self.evaluate(&format!(
            "{{ const link = [...document.links].find(link => link.innerText.includes({text:?}));
               link.scrollIntoView({{ block: 'center' }});
               const box = link.getClientRects()[0];
               [box.x + box.width / 2, box.y + box.height / 2] }}"
        ));
        self.load(|browser| {
            for kind in ["mousePressed", "mouseReleased"] {
                let x = &point[0];
                let y = &point[1];
                let event =
                    json!({ "type": kind, "x": x, "y": y, "button": "left", "clickCount": 1 });
                browser.call("Input.dispatchMouseEvent", event);
            }
        });
    }

    /// Types into the field that a selector matches, in place of what it has, and presses Enter.
    pub fn submit(&mut self, selector: &str, text: &str) {
        self.evaluate(&format!("{{ const field = document.querySelector({selector:?}); field.focus(); field.select() }}"));
        self.call("Input.insertText", json!({ "text": text }));
        let enter =
            json!({ "type": "keyDown", "key": "Enter", "windowsVirtualKeyCode": 13, "text": "\r" });
        self.load(|browser| _ = browser.call("Input.dispatchKeyEvent", enter));
    }

    /// Makes the window as narrow as a small phone's.
    pub fn become_phone(&mut self) {
        let phone = json!({ "width": 360, "height": 740, "deviceScaleFactor": 2, "mobile": true });
        self.call("Emulation.setDeviceMetricsOverride", phone);
    }

    /// The text of each element that a selector matches.
    pub fn texts(&mut self, selector: &str) -> Value {
        self.evaluate(&format!(
            "[...document.querySelectorAll({selector:?})].map(e => e.textContent)"
        ))
    }

    #[track_caller]
    pub fn evaluate(&mut self, expression: &str) -> Value {
        let request = json!({ "expression": expression, "returnByValue": true });
        let mut answer = self.call("Runtime.evaluate", request);
        assert!(answer["exceptionDetails"].is_null(), "{expression}\n{answer}");
        answer["result"]["value"].take()
    }

    /// Does something that leads to another page, and waits for that page.
    fn load(&mut self, act: impl FnOnce(&mut Self)) {
        let before = self.loads;
        act(self);
        while self.loads == before {
            self.receive();
        }
    }

    fn call(&mut self, method: &str, parameters: Value) -> Value {
        let mut request = json!({ "id": 1, "method": method, "params": parameters });
        if let Some(session) = &self.session {
            request["sessionId"] = session.clone();
        }
        write!(self.process.stdin.as_ref().unwrap(), "{request}\0").unwrap();
        let mut answer = std::iter::repeat_with(|| self.receive()).find(|m| m["id"] == 1).unwrap();
        assert!(answer["error"].is_null(), "{request}\n{answer}");
        answer["result"].take()
    }

    fn receive(&mut self) -> Value {
        let mut message = Vec::new();
        self.messages.read_until(0, &mut message).unwrap();
        assert_eq!(message.pop(), Some(0), "Chromium has stopped");
        let message: Value = serde_json::from_slice(&message).unwrap();
        self.loads += usize::from(message["method"] == "Page.loadEventFired");
        message
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        // Chromium ends when its pipe is closed, which `wait` does first.
        _ = self.process.wait();
    }
}
