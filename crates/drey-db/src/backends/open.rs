use std::sync::Arc;

use crate::base::url::{self, Url};
use crate::engine::Backend;
use crate::{Options, Result};

/// Opens the engine that a URL names.
pub(crate) async fn open(text: &str, options: &Options) -> Result<Arc<dyn Backend>> {
    let scheme = text.split_once(':').map(|(scheme, _)| scheme.to_ascii_lowercase());
    if options.key.is_some()
        && matches!(scheme.as_deref(), Some("postgres" | "postgresql" | "dir" | "memory"))
    {
        return Err(url::invalid("a key was given, but only a SQLite database can be encrypted"));
    } else if matches!(scheme.as_deref(), Some("postgres" | "postgresql")) {
        #[cfg(feature = "postgres")]
        return Ok(Arc::new(super::postgres::Postgres::open(text, options).await?));
        #[cfg(not(feature = "postgres"))]
        return Err(url::invalid("this build has no PostgreSQL engine; turn on the feature `postgres`"));
    } else if text.contains("password=") {
        // It would become the name of a file.
        return Err(url::invalid("write a PostgreSQL connection string as a URL: postgres://user@host/name"));
    }
    let mut url = Url::parse(text)?;
    match url.scheme.as_str() {
        "sqlite" => Ok(Arc::new(super::sqlite::Sqlite::open(url, options).await?)),
        "dir" => Ok(Arc::new(super::dir::Directory::open(url, options).await?)),
        "memory" if url.location.is_empty() => {
            url.namespace()?;
            url.finish()?;
            Ok(Arc::new(super::memory::Memory::new(options)))
        }
        "memory" => Err(url::invalid("`memory:` takes no name; share a database by cloning its handle")),
        other => Err(url::invalid(format!(
            "unknown kind of database `{other}:`; use sqlite://, postgres://, dir:// or memory:"
        ))),
    }
}
