//! A mail message and its MIME encoding.

use axum::http::StatusCode;
use drey_web::{Locale, Page, Problem, Result, Site};
use lettre::Message;
use lettre::message::header::{ContentTransferEncoding, ContentType};
use lettre::message::{Body, Mailbox, MultiPart, SinglePart};
use serde::{Deserialize, Serialize};
use serde_json::Value;

/// A mail of this size still fits in a job after encryption and encoding.
const MAX_MAIL_BYTES: usize = 8_000_000;
/// A header of this size, plus its name, fits in the 998 bytes that a line may have.
const MAX_HEADER_BYTES: usize = 900;

/// A mail message. An address is written as `ada@example.com` or `Ada <ada@example.com>`.
///
/// ```
/// use drey::apps::mail::Mail;
///
/// let mail = Mail::new("Ada <ada@example.com>", "Your order", "Thank you.")
///     .html("<p>Thank you.</p>")
///     .reply_to("help@example.com");
/// assert_eq!(mail.subject, "Your order");
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Mail {
    /// The recipient's address.
    pub to: String,
    /// The subject.
    pub subject: String,
    /// The body, as plain text.
    pub text: String,
    /// The body as HTML, sent as an alternative to the plain text.
    pub html: Option<String>,
    /// The sender, if it differs from the setting `mail.from`.
    pub from: Option<String>,
    /// The address for replies.
    pub reply_to: Option<String>,
    /// The recipients of a copy.
    pub cc: Vec<String>,
    /// The recipients of a blind copy, which the other recipients do not see.
    pub bcc: Vec<String>,
    /// The attached files.
    pub attachments: Vec<Attachment>,
}

/// A file in a [`Mail`].
///
/// ```
/// use drey::apps::mail::Mail;
///
/// let mail = Mail::new("ada@example.com", "Your order", "Thank you.")
///     .attach("receipt.csv", "text/csv", "total\n12\n");
/// assert_eq!(mail.attachments[0].name, "receipt.csv");
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Attachment {
    /// The file's name.
    pub name: String,
    /// The media type, such as `application/pdf`.
    pub media_type: String,
    /// The file's contents.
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
    /// Creates a plain-text message.
    pub fn new(to: impl Into<String>, subject: impl Into<String>, text: impl Into<String>) -> Self {
        let to = to.into();
        let subject = subject.into();
        let text = text.into();
        let (html, from, reply_to, cc, bcc, attachments) = Default::default();
        Self { to, subject, text, html, from, reply_to, cc, bcc, attachments }
    }

    /// Renders a message from the blocks `subject` and `text` of a template whose name ends in `.txt`. If there is an
    /// `.html` template of the same name, it becomes the HTML body. `values` is a struct, a JSON object or `()`.
    ///
    /// ```
    /// use drey::apps::mail::Mail;
    /// use drey::prelude::*;
    /// use drey::web::testing::TestClient;
    ///
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// const WELCOME: &str = "{% block subject %}Welcome{% endblock %}
    /// {% block text %}Hello, {{ name }}.{% endblock %}";
    ///
    /// let server = Server::new().setup(|app| {
    ///     app.template("welcome.txt", WELCOME);
    /// });
    /// let client = TestClient::new(server).await?;
    /// let site = client.site();
    /// let mail = Mail::render(site, "ada@example.com", "welcome.txt", json!({"name": "Ada"}), &site.locale("en"))?;
    /// assert_eq!((mail.subject.as_str(), mail.text.trim()), ("Welcome", "Hello, Ada."));
    /// # Ok(()) }
    /// ```
    pub fn render(
        site: &Site,
        to: impl Into<String>,
        template: &str,
        values: impl Serialize,
        locale: &Locale,
    ) -> Result<Self> {
        let misnamed =
            || Problem::internal(format!("a mail's template ends in .txt, and `{template}` does not"));
        let html_template = format!("{}.html", template.strip_suffix(".txt").ok_or_else(misnamed)?);
        let values = match serde_json::to_value(values).map_err(Problem::internal)? {
            Value::Object(values) => values,
            Value::Null => Default::default(),
            _ => {
                return Err(Problem::internal(format!(
                    "the values for `{template}` must be a struct or an object"
                )));
            }
        };
        let page = |name| values.iter().fold(Page::new(name), |page, (key, value)| page.with(key, value));
        let block =
            |block| site.render_block(&page(template), block, locale).map(|text| text.trim().to_owned());
        let html = site
            .has_template(&html_template)
            .then(|| site.render(&page(&html_template), locale))
            .transpose()?;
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

    /// Sets the address for replies.
    pub fn reply_to(self, address: impl Into<String>) -> Self {
        Self { reply_to: Some(address.into()), ..self }
    }

    /// Adds a recipient of a copy.
    pub fn cc(mut self, address: impl Into<String>) -> Self {
        self.cc.push(address.into());
        self
    }

    /// Adds a recipient of a blind copy, which the other recipients do not see.
    pub fn bcc(mut self, address: impl Into<String>) -> Self {
        self.bcc.push(address.into());
        self
    }

    /// Attaches a file.
    pub fn attach(mut self, name: &str, media_type: &str, content: impl Into<Vec<u8>>) -> Self {
        let name = name.to_owned();
        let media_type = media_type.to_owned();
        self.attachments.push(Attachment { name, media_type, content: content.into() });
        self
    }

    /// Validates the mail for any transport, and makes sure that no header value contains a line break.
    pub(super) fn checked(mut self) -> Result<Self> {
        let files = self.attachments.iter().map(|file| file.content.len());
        let size = files.sum::<usize>() + self.text.len() + self.html.as_ref().map_or(0, String::len);
        if size > MAX_MAIL_BYTES {
            let detail = format!("a mail may have {MAX_MAIL_BYTES} bytes, and this one has {size}");
            return Err(Problem::new(StatusCode::PAYLOAD_TOO_LARGE, detail));
        }
        self.subject = one_line(&self.subject, MAX_HEADER_BYTES);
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

    /// `id` is the same for every attempt, so that the recipient's mailbox can detect duplicates.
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
        // Some servers treat a lone carriage return as the end of a line, and others reject it.
        let lines = |text: &str| text.replace("\r\n", "\n").replace('\r', "\n").replace('\0', "\u{fffd}");
        let text = SinglePart::plain(lines(&self.text));
        let mut body = match (&self.html, self.attachments.is_empty()) {
            (None, true) => return head.singlepart(text).map_err(Problem::internal),
            (None, false) => MultiPart::mixed().singlepart(text),
            (Some(html), has_no_attachments) => {
                let both =
                    MultiPart::alternative().singlepart(text).singlepart(SinglePart::html(lines(html)));
                if has_no_attachments { both } else { MultiPart::mixed().multipart(both) }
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
    let pieces = text.split(|c: char| c.is_control() || matches!(c, '\u{2028}' | '\u{2029}'));
    let mut line = pieces.map(str::trim).filter(|piece| !piece.is_empty()).collect::<Vec<_>>().join(" ");
    line.truncate(line.floor_char_boundary(bytes));
    line
}

fn parsed<T: std::str::FromStr>(field: &str, text: &str, what: &str) -> Result<T> {
    let is_line = text.len() <= MAX_HEADER_BYTES && !text.contains(char::is_control);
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
