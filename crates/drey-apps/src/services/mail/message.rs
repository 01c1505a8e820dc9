//! A message, and its form on the wire.

use axum::http::StatusCode;
use drey_web::{Locale, Page, Problem, Result, Site};
use lettre::Message;
use lettre::message::header::{ContentTransferEncoding, ContentType};
use lettre::message::{Body, Mailbox, MultiPart, SinglePart};
use serde::{Deserialize, Serialize};
use serde_json::Value;

/// Encrypted and encoded, so much still fits a job.
const MAIL_BYTES: usize = 8_000_000;
/// With its name, a header fits the 998 bytes of a line.
const HEADER_BYTES: usize = 900;

/// A message. An address is `ada@example.com` or `Ada <ada@example.com>`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Mail {
    /// The address.
    pub to: String,
    /// The subject.
    pub subject: String,
    /// The body, as plain text.
    pub text: String,
    /// The same as HTML.
    pub html: Option<String>,
    /// The sender, if it is another than the setting `mail.from`.
    pub from: Option<String>,
    /// Where answers go.
    pub reply_to: Option<String>,
    /// Who gets a copy.
    pub cc: Vec<String>,
    /// Who gets a copy that the others do not know of.
    pub bcc: Vec<String>,
    /// The attached files.
    pub attachments: Vec<Attachment>,
}

/// A file in a [`Mail`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Attachment {
    /// The file's name.
    pub name: String,
    /// Such as `application/pdf`.
    pub media_type: String,
    /// The bytes.
    #[serde(with = "as_base64")]
    pub content: Vec<u8>,
}

mod as_base64 {
    use base64::Engine;
    use base64::engine::general_purpose::STANDARD;
    use serde::{Deserialize, Deserializer, Serializer};

    pub fn serialize<S: Serializer>(bytes: &[u8], serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&STANDARD.encode(bytes))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<u8>, D::Error> {
        STANDARD.decode(String::deserialize(deserializer)?).map_err(serde::de::Error::custom)
    }
}

impl Mail {
    /// A message in plain text.
    pub fn new(to: impl Into<String>, subject: impl Into<String>, text: impl Into<String>) -> Self {
        let (to, subject, text) = (to.into(), subject.into(), text.into());
        let (html, from, reply_to, cc, bcc, attachments) = Default::default();
        Self { to, subject, text, html, from, reply_to, cc, bcc, attachments }
    }

    /// A message from the blocks `subject` and `text` of a template whose name ends in `.txt`, and from the whole of
    /// its `.html` twin if there is one. `values` is a struct, a JSON object or `()`.
    pub fn render(
        site: &Site,
        to: impl Into<String>,
        template: &str,
        values: impl Serialize,
        locale: &Locale,
    ) -> Result<Self> {
        let misnamed =
            || Problem::internal(format!("a mail's template ends in .txt, and `{template}` does not"));
        let twin = format!("{}.html", template.strip_suffix(".txt").ok_or_else(misnamed)?);
        let values = match serde_json::to_value(values).map_err(Problem::internal)? {
            Value::Object(values) => values,
            Value::Null => Default::default(),
            _ => {
                return Err(Problem::internal(format!(
                    "the values for `{template}` are no struct or object"
                )));
            }
        };
        let page = |name| values.iter().fold(Page::new(name), |page, (key, value)| page.with(key, value));
        let block = |block| site.render_block(&page(template), block, locale).map(|it| it.trim().to_owned());
        let html = site.has_template(&twin).then(|| site.render(&page(&twin), locale)).transpose()?;
        Ok(Self { html, ..Self::new(to, block("subject")?, block("text")?) })
    }

    /// Adds the body as HTML.
    pub fn html(self, html: impl Into<String>) -> Self {
        Self { html: Some(html.into()), ..self }
    }

    /// Sets the sender.
    pub fn sender(self, address: impl Into<String>) -> Self {
        Self { from: Some(address.into()), ..self }
    }

    /// Sets where answers go.
    pub fn reply_to(self, address: impl Into<String>) -> Self {
        Self { reply_to: Some(address.into()), ..self }
    }

    /// Adds someone who gets a copy.
    pub fn cc(mut self, address: impl Into<String>) -> Self {
        self.cc.push(address.into());
        self
    }

    /// Adds someone who gets a copy that the others do not know of.
    pub fn bcc(mut self, address: impl Into<String>) -> Self {
        self.bcc.push(address.into());
        self
    }

    /// Adds a file.
    pub fn attach(mut self, name: &str, media_type: &str, content: impl Into<Vec<u8>>) -> Self {
        let (name, media_type) = (name.to_owned(), media_type.to_owned());
        self.attachments.push(Attachment { name, media_type, content: content.into() });
        self
    }

    /// The mail as any transport may take it: nothing that goes into a header has a line break.
    pub(super) fn checked(mut self) -> Result<Self> {
        let files = self.attachments.iter().map(|it| it.content.len());
        let size = files.sum::<usize>() + self.text.len() + self.html.as_ref().map_or(0, String::len);
        if size > MAIL_BYTES {
            let detail = format!("a mail may have {MAIL_BYTES} bytes, and this one has {size}");
            return Err(Problem::new(StatusCode::PAYLOAD_TOO_LARGE, detail));
        }
        self.subject = one_line(&self.subject, HEADER_BYTES);
        for attachment in &mut self.attachments {
            attachment.name = one_line(&attachment.name, 200).replace(['/', '\\'], "_");
            content_type(&attachment.media_type)?;
        }
        self.addresses().try_for_each(|(field, text)| mailbox(field, text).map(drop))?;
        Ok(self)
    }

    fn addresses(&self) -> impl Iterator<Item = (&'static str, &String)> {
        let fields = [
            ("to", std::slice::from_ref(&self.to)),
            ("from", self.from.as_slice()),
            ("reply_to", self.reply_to.as_slice()),
            ("cc", &self.cc),
            ("bcc", &self.bcc),
        ];
        fields.into_iter().flat_map(|(field, all)| all.iter().map(move |text| (field, text)))
    }

    /// `id` is the same for every attempt, so that a mailbox can tell a repetition.
    pub(super) fn encode(&self, sender: &Mailbox, id: &str) -> Result<Message> {
        let mut head = Message::builder().subject(&self.subject);
        head = head.message_id(Some(format!("<{id}@{}>", sender.email.domain())));
        head = if self.from.is_none() { head.from(sender.clone()) } else { head };
        for (field, text) in self.addresses() {
            let address = mailbox(field, text)?;
            head = match field {
                "to" => head.to(address),
                "from" => head.from(address),
                "reply_to" => head.reply_to(address),
                "cc" => head.cc(address),
                _ => head.bcc(address),
            };
        }
        // Some servers take a lone carriage return for the end of a line, and others refuse it.
        let lines = |text: &str| text.replace("\r\n", "\n").replace('\r', "\n").replace('\0', "\u{fffd}");
        let text = SinglePart::plain(lines(&self.text));
        let mut body = match (&self.html, self.attachments.is_empty()) {
            (None, true) => return head.singlepart(text).map_err(Problem::internal),
            (None, false) => MultiPart::mixed().singlepart(text),
            (Some(html), is_all) => {
                let both =
                    MultiPart::alternative().singlepart(text).singlepart(SinglePart::html(lines(html)));
                if is_all { both } else { MultiPart::mixed().multipart(both) }
            }
        };
        for file in &self.attachments {
            let content = Body::new_with_encoding(file.content.clone(), ContentTransferEncoding::Base64)
                .map_err(|_| Problem::internal("cannot encode an attachment"))?;
            let part = lettre::message::Attachment::new(file.name.clone());
            body = body.singlepart(part.body(content, content_type(&file.media_type)?));
        }
        head.multipart(body).map_err(Problem::internal)
    }
}

fn one_line(text: &str, bytes: usize) -> String {
    let pieces = text.split(|it: char| it.is_control() || matches!(it, '\u{2028}' | '\u{2029}'));
    let mut line = pieces.map(str::trim).filter(|it| !it.is_empty()).collect::<Vec<_>>().join(" ");
    line.truncate(line.floor_char_boundary(bytes));
    line
}

fn parsed<T: std::str::FromStr>(field: &str, text: &str, what: &str) -> Result<T> {
    let is_line = text.len() <= HEADER_BYTES && !text.contains(char::is_control);
    is_line.then(|| text.trim().parse().ok()).flatten().ok_or_else(|| {
        Problem::invalid([(field, &*format!("{:?} is not {what}", &text[..text.floor_char_boundary(100)]))])
    })
}

pub(super) fn mailbox(field: &str, text: &str) -> Result<Mailbox> {
    parsed(field, text, "one mail address")
}

fn content_type(text: &str) -> Result<ContentType> {
    parsed("attachments", text, "a media type")
}
