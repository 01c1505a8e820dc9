use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use memchr::memmem::Finder;
use serde_json::Value;

use crate::error::{Error, Result, quoted};
use crate::json::{Json, Kind};
use crate::{budget, limits};

/// A dotted path such as `items.0.price`.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Path(Vec<Segment>);

/// One part of a [`Path`].
#[derive(Clone)]
pub struct Segment {
    name: String,
    quoted: Arc<Finder<'static>>,
    position: Option<usize>,
}

impl Segment {
    const BYTES: usize = size_of::<Self>() + size_of::<Finder<'_>>();

    pub(crate) fn new(name: &str) -> Self {
        let quoted = Arc::new(Finder::new(&Value::from(name).to_string()).into_owned());
        Self { name: name.to_owned(), quoted, position: position(name) }
    }

    /// Returns the field that this part names in an object.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Returns the name as it appears in stored text.
    pub fn quoted(&self) -> &[u8] {
        self.quoted.needle()
    }

    /// Returns the array index that this part names, if it is a number.
    pub fn position(&self) -> Option<usize> {
        self.position
    }
}

/// Parses `name` as an array index, which must have no sign and no leading zeros.
pub(crate) fn position(name: &str) -> Option<usize> {
    name.parse().ok().filter(|position: &usize| position.to_string() == name)
}

// The other fields of a segment are derived from its name, so only the name is compared.
impl Ord for Segment {
    fn cmp(&self, other: &Self) -> Ordering {
        self.name.cmp(&other.name)
    }
}

impl PartialOrd for Segment {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Segment {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl Eq for Segment {}

impl Hash for Segment {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}

impl fmt::Debug for Segment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.name.fmt(f)
    }
}

impl Path {
    /// Splits `text` at its dots.
    pub fn parse(text: &str) -> Result<Self> {
        if text.split('.').nth(limits::DEPTH).is_some() {
            return Err(Error::too_large(format!("a path may have {} parts", limits::DEPTH)));
        }
        if text.split('.').any(str::is_empty) {
            return Err(Error::query(format!("the path {} has an empty part", quoted(text))));
        }
        if text.contains('\0') {
            return Err(Error::query(format!("the path {} holds U+0000", quoted(text))));
        }
        budget::allocate(text.split('.').map(|name| Segment::BYTES + 2 * name.len()).sum())?;
        Ok(Self(text.split('.').map(Segment::new).collect()))
    }

    /// Returns the parts. Inside `$elemMatch`, a path without parts means the element itself.
    pub fn segments(&self) -> &[Segment] {
        &self.0
    }

    /// Returns whether the path is the top-level field `name`.
    pub fn is(&self, name: &str) -> bool {
        matches!(&self.0[..], [only] if only.name == name)
    }

    /// Returns whether the path is `other` or is inside it.
    pub fn starts_with(&self, other: &Self) -> bool {
        self.0.starts_with(&other.0)
    }

    /// Returns the top-level field that the path starts with.
    pub(crate) fn outermost(&self) -> Option<Self> {
        self.0.first().map(|first| Self(vec![first.clone()]))
    }

    /// Returns this path followed by `inner`.
    pub fn join(&self, inner: &Self) -> Self {
        Self([&self.0[..], &inner.0[..]].concat())
    }

    /// Calls `test` on each value that the path reaches, until it returns true. `None` means that the field is missing
    /// there. An array along the path is entered both through its objects and by index.
    #[inline]
    pub fn any<'a>(&self, root: Json<'a>, test: &mut impl FnMut(Option<Json<'a>>) -> bool) -> bool {
        reach(&self.0, root, test)
    }

    /// Returns the value that the path reaches through objects alone. `Err` holds an array that is in the way.
    pub fn through_objects<'a>(&self, root: Json<'a>) -> Result<Option<Json<'a>>, Json<'a>> {
        let mut current = root;
        for segment in &self.0 {
            if current.kind() == Kind::Array {
                return Err(current);
            }
            let Some(next) = current.search_field(&segment.quoted) else { return Ok(None) };
            current = next;
        }
        Ok(Some(current))
    }
}

fn reach<'a>(path: &[Segment], at: Json<'a>, test: &mut impl FnMut(Option<Json<'a>>) -> bool) -> bool {
    let Some((segment, rest)) = path.split_first() else { return test(Some(at)) };
    if at.kind() != Kind::Array {
        return match at.search_field(&segment.quoted) {
            Some(inner) => reach(rest, inner, test),
            None => test(None),
        };
    }
    let mut objects = at.elements().filter(|element| element.kind() == Kind::Object);
    let Some(position) = segment.position else { return objects.any(|object| reach(path, object, test)) };
    // A number is both an index and a name, so nested arrays can double the routes at every level.
    if budget::work(at.scan_cost()).is_err() {
        return false;
    }
    let by_position = match at.elements().nth(position) {
        Some(element) => reach(rest, element, test),
        None => test(None),
    };
    by_position
        || objects.filter_map(|object| object.field(segment.quoted())).any(|inner| reach(rest, inner, test))
}

impl fmt::Display for Path {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, segment) in self.0.iter().enumerate() {
            write!(f, "{}{}", if index == 0 { "" } else { "." }, segment.name)?;
        }
        Ok(())
    }
}
