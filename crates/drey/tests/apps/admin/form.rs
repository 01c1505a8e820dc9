//! Reads the admin's pages, and sends their forms as a browser without scripts does.

use drey::web::testing::{TestRequest, TestResponse};

use crate::world::Caller;

#[derive(Clone)]
pub struct Shown {
    caller: Caller,
    pub html: String,
    inputs: Vec<(String, String)>,
}

fn unescaped(text: &str) -> String {
    let entities = [("&lt;", "<"), ("&gt;", ">"), ("&quot;", "\""), ("&#39;", "'"), ("&amp;", "&")];
    entities.iter().fold(text.to_owned(), |text, (entity, letter)| text.replace(entity, letter))
}

fn attribute(tag: &str, name: &str) -> Option<String> {
    Some(unescaped(tag.split_once(&format!(" {name}=\""))?.1.split_once('"')?.0))
}

fn inputs(form: &str) -> Vec<(String, String)> {
    let (mut found, mut select) = (Vec::new(), None);
    for (tag, text) in form.split('<').filter_map(|it| it.split_once('>')) {
        let (name, value) = (attribute(tag, "name"), attribute(tag, "value").unwrap_or_default());
        match (tag.split(' ').next().unwrap(), attribute(tag, "type").as_deref()) {
            ("input", Some("file")) => {}
            ("input", Some("checkbox")) if !tag.contains(" checked") => {}
            ("input", _) => found.extend(name.map(|name| (name, value))),
            ("textarea", _) => {
                let lines = unescaped(&text[1..]).replace("\r\n", "\n").replace(['\r', '\n'], "\r\n");
                found.push((name.unwrap(), lines));
            }
            ("select", _) => {
                select = Some(found.len());
                found.push((name.unwrap(), String::new()));
            }
            ("option", _) if tag.contains(" selected") => found[select.unwrap()].1 = value,
            _ => {}
        }
    }
    found
}

pub async fn open(caller: &Caller, path: &str) -> Shown {
    Shown::of(caller, caller.get(path).as_browser().await.expect(200))
}

/// Posts a plain form.
pub fn post(caller: &Caller, path: &str, fields: &[(&str, &str)]) -> TestRequest {
    caller.send(&format!("POST {path}"), serde_json::Value::Null).as_browser().form(fields)
}

/// The page that a redirect leads to.
pub async fn follow(caller: &Caller, response: TestResponse) -> Shown {
    open(caller, response.expect(303).header("location")).await
}

impl Shown {
    pub fn of(caller: &Caller, response: TestResponse) -> Self {
        let html = response.text();
        let form = html.split_once("<form id=\"editor\"").or(html.split_once("<form class=\"card confirm\""));
        let inputs = form.map(|it| inputs(it.1.split_once("</form>").unwrap().0)).unwrap_or_default();
        Self { caller: caller.clone(), html, inputs }
    }

    /// The `name` of the first tag that holds `mark`.
    pub fn attribute(&self, mark: &str, name: &str) -> Option<String> {
        attribute(
            self.html.split('<').filter_map(|it| it.split_once('>')).find(|it| it.0.contains(mark))?.0,
            name,
        )
    }

    /// The text of each row's first cell.
    pub fn titles(&self) -> Vec<String> {
        let text = |cell: &str| {
            let cell = cell.split_once("</th>").unwrap().0;
            unescaped(cell.split('<').filter_map(|it| Some(it.split_once('>')?.1)).collect::<String>().trim())
        };
        self.html.split("<th scope=\"row\" class=\"clip\"").skip(1).map(text).collect()
    }

    pub fn value(&self, name: &str) -> Option<&str> {
        self.inputs.iter().rfind(|it| it.0 == name).map(|it| &*it.1)
    }

    #[track_caller]
    pub fn set(mut self, name: &str, value: &str) -> Self {
        self.inputs.iter_mut().rfind(|it| it.0 == name).unwrap_or_else(|| panic!("no input {name}")).1 =
            value.into();
        self
    }

    /// Sends one more input, as a ticked box does.
    pub fn and(mut self, name: &str, value: &str) -> Self {
        self.inputs.push((name.into(), value.into()));
        self
    }

    pub fn press(&self, button: &str) -> TestRequest {
        let action = self.attribute("id=\"editor\"", "action").unwrap();
        let request = self.caller.send(&format!("POST {action}"), serde_json::Value::Null).as_browser();
        self.inputs
            .iter()
            .fold(request, |request, (name, value)| request.field(name, value))
            .field("do", button)
    }

    /// Presses a button that brings the form back with this status.
    pub async fn then(&self, button: &str, status: u16) -> Self {
        Self::of(&self.caller, self.press(button).await.expect(status))
    }

    /// Says yes to a question, which was asked at `path`.
    pub async fn confirm(&self, path: &str) -> Self {
        let fields: Vec<_> = self.inputs.iter().map(|(name, value)| (&**name, &**value)).collect();
        follow(&self.caller, post(&self.caller, path, &fields).await).await
    }
}
