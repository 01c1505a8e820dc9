//! What every finished page is held to, in the browser of `browser.rs`.

use serde_json::{Value, json};

use crate::browser::{Browser, npm};

const AXE: &str = "const done = arguments[0];
    axe.run({resultTypes: ['violations']}).then(found => done(found.violations
        .filter(it => it.impact == 'serious' || it.impact == 'critical')
        .flatMap(it => it.nodes.map(node => `${it.id}: ${node.html}: ${node.failureSummary}`))), it => done([`${it}`]))";

impl Browser {
    /// Fails if axe-core finds a serious or critical violation on the page as it is.
    #[track_caller]
    pub fn check_accessibility(&self, name: &str) {
        if self.evaluate("typeof axe") == "undefined" {
            let source = std::fs::read_to_string(npm("axe-core/axe.min.js")).unwrap();
            self.devtools("Runtime.evaluate", json!({"expression": source}));
        }
        let found = self.command("POST", "/execute/async", json!({"script": AXE, "args": []}));
        assert!(found == json!([]), "axe-core objects to {name}: {found:#}");
    }

    fn resize(&self, width: u64, height: u64) {
        let size = json!({"width": width, "height": height, "deviceScaleFactor": 1, "mobile": false});
        self.devtools("Emulation.setDeviceMetricsOverride", size);
    }

    /// Checks the open page in light, dark and narrow: for accessibility, and that it does not scroll sideways. With
    /// `DREY_SCREENSHOTS` it saves `NAME-light.png` and so on. It leaves the browser wide and light.
    #[track_caller]
    pub fn review(&self, name: &str) {
        self.wait_until("document.readyState == 'complete'");
        for (look, scheme, width) in
            [("narrow", "light", 375), ("dark", "dark", 1280), ("light", "light", 1280)]
        {
            let name = format!("{name}-{look}");
            self.prefer(scheme);
            self.resize(width, 800);
            let height = self.evaluate("document.documentElement.scrollHeight").as_u64().unwrap();
            self.resize(width, height.clamp(800, 2400));
            self.screenshot(&name);
            let excess = "document.documentElement.scrollWidth - document.documentElement.clientWidth";
            assert_eq!(self.evaluate(excess), Value::from(0), "{name} scrolls sideways");
            self.check_accessibility(&name);
        }
        self.resize(1280, 800);
    }
}
