//! Binds what a client sends to a struct, checks it, and shows it as a form.

mod bind;
mod errors;
mod input_kind;
mod multipart;
mod paging;
mod read;
mod render;
mod stored;
mod upload;

use std::any::TypeId;
use std::collections::HashMap;
use std::marker::PhantomData;
use std::sync::LazyLock;

use axum::extract::{FromRequest, Request};
use drey_db::model::Describe;
use drey_db::model::support::Describing;
use drey_db::{Doc, ErrorKind, Id, Model, Schema, Violation};
pub use multipart::{Multipart, Part};
pub use paging::{Listing, Pager, Paging};
use parking_lot::RwLock;
use serde::de::DeserializeOwned;
use serde::{Serialize, Serializer};
use serde_json::{Map, Value};
pub use upload::{Upload, media_type_of};

use crate::{Page, Problem, Result, Setup, Visit};

pub(crate) fn setup(app: &mut Setup) {
    app.translations("en", include_str!("en.ftl")).translations("de", include_str!("de.ftl"));
}

/// The input that a client has sent for a `T`, which derives `Model` or `Embed`. It is read from JSON, a form, a
/// multipart form, or the query string of a `GET`. A template shows it with `{{ form.html }}`.
///
/// As an extractor it rejects only input that cannot be read at all; [`valid`](Self::valid) checks the fields.
///
/// ```
/// use drey::prelude::*;
/// use drey::web::axum::routing::post;
/// use drey::web::forms::Form;
/// use drey::web::testing::TestClient;
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// #[derive(Embed, Deserialize)]
/// struct Order {
///     #[drey(min = 1)]
///     count: u32,
/// }
///
/// async fn order(mut form: Form<Order>) -> drey::web::Result<String> {
///     Ok(format!("{} ordered", form.valid().await?.count))
/// }
///
/// let server = Server::new().routes(Routes::new().route("/orders", post(order)));
/// let client = TestClient::new(server).await?;
/// assert_eq!(client.post("/orders").form(&[("count", "2")]).await.text(), "2 ordered");
/// client.post("/orders").json(json!({"count": 0})).await.expect(422);
/// # Ok(()) }
/// ```
pub struct Form<T>(FormState, PhantomData<fn() -> T>);

/// The state of a form, which does not depend on its type.
struct FormState {
    visit: Visit,
    schema: Schema,
    /// The values of the inputs, in the shape of the schema.
    submitted: Value,
    /// Whether every value came as text.
    is_text: bool,
    uploads: Vec<Upload>,
    /// The fields that the handler has set.
    fixed: Map<String, Value>,
    /// The document that is being edited.
    original: Value,
    id: Option<Id>,
    choices: HashMap<String, Vec<(Value, String)>>,
    violations: Vec<Violation>,
    page: Option<Page>,
}

fn schema_of<T: Describe>() -> Result<Schema> {
    static SCHEMAS: LazyLock<RwLock<HashMap<TypeId, Schema>>> = LazyLock::new(RwLock::default);
    if let Some(known) = SCHEMAS.read().get(&TypeId::of::<T>()) {
        return Ok(known.clone());
    }
    let refused = |cause: String| Problem::internal(format!("{}: {cause}", std::any::type_name::<T>()));
    let schema =
        Schema::new(T::describe(&mut Describing::default())).map_err(|error| refused(error.to_string()))?;
    if !schema.json()["properties"].is_object() {
        return Err(refused("a form is a struct with named fields".to_owned()));
    }
    SCHEMAS.write().insert(TypeId::of::<T>(), schema.clone());
    Ok(schema)
}

impl FormState {
    fn blank(visit: &Visit, schema: Schema) -> Self {
        Self {
            visit: visit.clone(),
            schema,
            submitted: Map::new().into(),
            is_text: false,
            uploads: Vec::new(),
            fixed: Map::new(),
            original: Value::Null,
            id: None,
            choices: HashMap::new(),
            violations: Vec::new(),
            page: None,
        }
    }

    async fn read(schema: Schema, request: Request) -> Result<Self> {
        let state = Self::blank(Visit::of(request.extensions())?, schema);
        Ok(match read::read(request).await? {
            read::Submission::Json(submitted) => Self { submitted, ..state },
            read::Submission::Inputs(tree, uploads) => Self {
                submitted: bind::normalize(state.schema.json(), &tree),
                uploads,
                is_text: true,
                ..state
            },
        })
    }
}

impl Form<Value> {
    /// Creates an empty form for a schema that is known only at run time.
    pub fn blank_for(visit: &Visit, schema: Schema) -> Self {
        Self(FormState::blank(visit, schema), PhantomData)
    }

    /// Reads a request into a form for a schema that is known only at run time.
    pub async fn read_for(schema: Schema, request: Request) -> Result<Self> {
        Ok(Self(FormState::read(schema, request).await?, PhantomData))
    }
}

impl<T: Describe> Form<T> {
    /// Creates an empty form.
    pub fn blank(visit: &Visit) -> Result<Self> {
        Ok(Self(FormState::blank(visit, schema_of::<T>()?), PhantomData))
    }

    /// Creates a form that is filled in with `value`.
    pub fn of(visit: &Visit, value: &T) -> Result<Self>
    where
        T: Serialize,
    {
        let mut form = Self::blank(visit)?;
        form.0.submitted = serde_json::to_value(value).map_err(Problem::internal)?;
        Ok(form)
    }

    /// Sets the page that shows errors to a browser. It receives this form as `form`. Other clients get problem+json.
    pub fn on(mut self, page: Page) -> Self {
        self.0.page = Some(page);
        self
    }

    /// Sets a top-level field, which the client then neither sees nor sets.
    pub fn set(mut self, field: impl ToString, value: impl Into<Value>) -> Self {
        self.0.fixed.insert(field.to_string(), value.into());
        self
    }

    /// Restricts `field` to these values, each with its label. Any other value is rejected.
    pub fn choices(
        mut self,
        field: impl ToString,
        choices: impl IntoIterator<Item = (impl Into<Value>, impl ToString)>,
    ) -> Self {
        let choices = choices.into_iter().map(|(value, label)| (value.into(), label.to_string()));
        self.0.choices.insert(field.to_string(), choices.collect());
        self
    }

    /// Declares that the form edits `doc`. The document's own unique values then do not count as duplicates, and the
    /// fields that the form omits or shows less precisely keep their values.
    ///
    /// ```
    /// use drey::prelude::*;
    /// use drey::web::forms::Form;
    ///
    /// #[derive(Model, Serialize, Deserialize)]
    /// struct Article {
    ///     #[drey(unique)]
    ///     title: String,
    ///     text: String,
    /// }
    ///
    /// async fn save(db: &Db, mut article: Doc<Article>, form: Form<Article>) -> drey::web::Result<()> {
    ///     // The article may keep its own title, and a field that is not sent stays as it is.
    ///     let mut form = form.editing(&article)?;
    ///     *article = form.valid().await?;
    ///     form.check(db.save(&mut article).await)
    /// }
    /// ```
    pub fn editing(mut self, doc: &Doc<T>) -> Result<Self>
    where
        T: Model,
    {
        self.0.id = Some(doc.id().clone());
        Ok(self.over(serde_json::to_value(&**doc).map_err(Problem::internal)?))
    }

    /// Declares that the form edits `original`, like [`editing`](Self::editing) for a value that is not a document.
    pub fn over(mut self, original: Value) -> Self {
        self.0.original = original;
        self
    }

    /// Fills in the input of a top-level field.
    pub fn showing(mut self, field: &str, value: impl Into<Value>) -> Self {
        if let Some(submitted) = self.0.submitted.as_object_mut() {
            submitted.insert(field.to_owned(), value.into());
        }
        self
    }

    /// Shows `problem` above the fields, and keeps its status. A server error is returned unchanged.
    pub fn fail(&mut self, problem: Problem) -> Problem {
        let violation = Violation::new("", problem.detail());
        if problem.status().is_server_error() { problem } else { self.0.shown(problem, vec![violation]) }
    }

    /// Validates the input, and returns the struct or a 422 that lists every violation.
    pub async fn valid(&mut self) -> Result<T>
    where
        T: DeserializeOwned,
    {
        let state = &mut self.0;
        let (mut value, mut violations) = bind::bind(state)?;
        let db = state.visit.site().db_of_type(TypeId::of::<T>());
        stored::check_links(db, state, &mut value, &mut violations).await?;
        if let Some(collection) = T::STORED_IN {
            stored::check_unique(&db.collection(collection), state, &value, &mut violations).await?;
        }
        match upload::with_uploads(&state.uploads, || serde_path_to_error::deserialize::<_, T>(&value)) {
            Ok(bound) => {
                bound.own_violations(&mut violations);
                if violations.is_empty() {
                    return Ok(bound);
                }
            }
            Err(_) if !violations.is_empty() => {}
            Err(error) => {
                let path = error.path().to_string().replace('[', ".").replace(']', "");
                violations.push(errors::rule_violation(path.trim_matches('.'), "invalid", ""));
            }
        }
        Err(state.rejection(violations))
    }

    /// Returns a 422 for a rule of your own. `message` is the id of a translation, or text that follows the field's
    /// label. With an empty `field` it is a whole sentence about the form.
    pub fn refuse(&mut self, field: impl ToString, message: &str) -> Problem {
        self.0.rejection(vec![Violation::new(field, message)])
    }

    /// Passes on the result of a write, and converts the store's error about a field into an error of this form.
    ///
    /// ```
    /// use drey::prelude::*;
    /// use drey::web::axum::extract::State;
    /// use drey::web::axum::response::Redirect;
    /// use drey::web::forms::Form;
    ///
    /// #[derive(Model, Serialize, Deserialize)]
    /// struct Article {
    ///     #[drey(unique)]
    ///     title: String,
    /// }
    ///
    /// async fn create(State(db): State<Db>, form: Form<Article>) -> drey::web::Result<Redirect> {
    ///     let mut form = form.on(Page::new("article.html"));
    ///     let article = form.valid().await?;
    ///     // Someone else may have taken the title since `valid` looked.
    ///     form.check(db.insert(article).await)?;
    ///     Ok(Redirect::to("/"))
    /// }
    /// ```
    pub fn check<U>(&mut self, outcome: drey_db::Result<U>) -> Result<U> {
        outcome.map_err(|error| match (error.kind(), error.place()) {
            (ErrorKind::Invalid, _) => self.0.rejection(error.violations().to_vec()),
            (ErrorKind::DuplicateKey, Some(field)) => {
                self.0.rejection(vec![errors::rule_violation(&field, "taken", "")])
            }
            (ErrorKind::Conflict, _) => self.0.conflict(),
            _ => error.into(),
        })
    }
}

impl<T: Describe, S: Send + Sync> FromRequest<S> for Form<T> {
    type Rejection = Problem;

    async fn from_request(request: Request, _: &S) -> Result<Self> {
        Ok(Self(FormState::read(schema_of::<T>()?, request).await?, PhantomData))
    }
}

/// A template gets `html`, `errors` and `enctype`, and under `fields` each field's `html`, `label`, `value` and
/// `errors`.
impl<T> Serialize for Form<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        render::view(&self.0).serialize(serializer)
    }
}

/// Omits the values, which may be passwords.
impl<T> std::fmt::Debug for Form<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Form").field("violations", &self.0.violations).finish_non_exhaustive()
    }
}
