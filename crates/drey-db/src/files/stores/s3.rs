//! Stores objects in a bucket on S3, or on a compatible server.

use std::ops::Range;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use async_trait::async_trait;
use futures_util::TryStreamExt;
use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey};
use object_store::path::Path;
use object_store::signer::{Method, SignedUrlOptions, Signer};
use object_store::{ClientOptions, MultipartUpload, ObjectStore, ObjectStoreExt, RetryConfig};
use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use tokio::runtime::{Builder, Runtime};

use super::{Sink, Store};
use crate::base::url::{Url, invalid};
use crate::files::Attachment;
use crate::{Error, ErrorKind, Result};

const PART_BYTES: usize = 8 * 1024 * 1024;
const MAX_SIGNATURE_LIFETIME: Duration = Duration::from_secs(7 * 24 * 3600);

/// The client has its own runtime, so that the caller needs none.
static RUNTIME: LazyLock<Result<Runtime>> = LazyLock::new(|| {
    Ok(Builder::new_multi_thread().worker_threads(2).thread_name("drey-s3").enable_all().build()?)
});

#[derive(Clone)]
pub(super) struct Bucket {
    client: AmazonS3,
    prefix: String,
    location: String,
    secrets: Arc<[String]>,
}

fn env_var(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

/// Returns the access key id, the secret and, if there is one, the session token.
fn keys(in_url: Option<&str>) -> Result<Vec<String>> {
    let decode = |part| percent_decode_str(part).decode_utf8_lossy().into_owned();
    let (pair, token) = match in_url {
        Some(user) => (user.split_once(':').map(|(id, secret)| (decode(id), decode(secret))), None),
        None => {
            (env_var("AWS_ACCESS_KEY_ID").zip(env_var("AWS_SECRET_ACCESS_KEY")), env_var("AWS_SESSION_TOKEN"))
        }
    };
    let keys: Vec<_> = pair.into_iter().flat_map(<[String; 2]>::from).collect();
    let keys = if keys.is_empty() { keys } else { keys.into_iter().chain(token).collect() };
    if keys.is_empty() || keys.iter().any(|key| key.is_empty() || !key.bytes().all(|b| b.is_ascii_graphic()))
    {
        return Err(invalid(
            "the S3 store needs keys of printable ASCII: write s3://ID:SECRET@BUCKET, set AWS_ACCESS_KEY_ID and \
             AWS_SECRET_ACCESS_KEY, or add ?credentials=instance for the role of this machine",
        ));
    }
    Ok(keys)
}

fn is_plain(text: &str, others: &str) -> bool {
    !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || others.contains(c))
}

fn is_endpoint(text: &str) -> bool {
    object_store::signer::Url::parse(text).is_ok_and(|url| matches!(url.scheme(), "http" | "https"))
        && is_plain(text, ":/.-_[]")
}

impl Bucket {
    /// `text` is what follows `s3://`.
    pub fn open(text: &str) -> Result<Self> {
        let reword = |error: Error| invalid(error.to_string().replace("database URL", "URL of the S3 store"));
        // Split the keys off first, because a secret may contain any character.
        let (user, rest) = text.rsplit_once('@').map_or((None, text), |(user, rest)| (Some(user), rest));
        let rest = format!("s3://{rest}");
        let mut url = Url::parse(&rest).map_err(reword)?;
        let (bucket, prefix) = url.location.split_once('/').unwrap_or((url.location, ""));
        let prefix = prefix.trim_matches('/');
        let endpoint = url.take("endpoint").map(|endpoint| endpoint.trim_end_matches('/').to_owned());
        let region =
            url.take("region").or_else(|| env_var("AWS_REGION")).unwrap_or_else(|| "us-east-1".into());
        let uses_role = url.choice("credentials", &[("keys", false), ("instance", true)]).map_err(reword)?;
        if !is_plain(bucket, "-._") || Path::parse(prefix).is_err() || !is_plain(&region, "-_") {
            return Err(invalid("write the URL of an S3 store like s3://BUCKET/PREFIX?region=eu-west-1"));
        } else if endpoint.as_deref().is_some_and(|endpoint| !is_endpoint(endpoint)) {
            return Err(invalid("write the `endpoint` of an S3 store like https://HOST:PORT"));
        } else if uses_role && user.is_some() {
            return Err(invalid("the URL of the S3 store has both keys and credentials=instance"));
        }
        url.finish().map_err(reword)?;

        let is_http = endpoint.as_ref().is_some_and(|endpoint| endpoint.starts_with("http://"));
        let options = ClientOptions::new().with_allow_http(is_http).with_timeout(Duration::from_secs(300));
        let mut builder = AmazonS3Builder::new()
            .with_bucket_name(bucket)
            .with_region(region)
            .with_client_options(options)
            .with_disable_bulk_delete(true)
            .with_retry(RetryConfig { max_retries: 4, ..RetryConfig::default() });
        let mut location = format!("s3://{bucket}/{prefix}");
        if let Some(endpoint) = endpoint {
            location += &format!("?endpoint={endpoint}");
            builder = builder.with_endpoint(endpoint);
        }
        // Without keys, the client queries the machine's metadata address, so the user must ask for that explicitly.
        let secrets = if uses_role { Vec::new() } else { keys(user)? };
        let names =
            [AmazonS3ConfigKey::AccessKeyId, AmazonS3ConfigKey::SecretAccessKey, AmazonS3ConfigKey::Token];
        for (name, value) in names.into_iter().zip(&secrets) {
            builder = builder.with_config(name, value);
        }
        let client = builder.build().map_err(|error| invalid(redact(&secrets, &error)))?;
        Ok(Self { client, prefix: prefix.to_owned(), location, secrets: secrets.into() })
    }

    async fn run<T, F>(&self, key: &str, work: impl FnOnce(AmazonS3, Path) -> F) -> Result<T>
    where
        T: Send + 'static,
        F: Future<Output = object_store::Result<T>> + Send + 'static,
    {
        let failed = |cause: &dyn std::error::Error| {
            Error::new(ErrorKind::Storage, format!("{}: {}", self.location, redact(&self.secrets, cause)))
        };
        let path = Path::parse(format!("{}/{key}", self.prefix)).map_err(|error| failed(&error))?;
        let task = RUNTIME.as_ref().map_err(Error::clone)?.spawn(work(self.client.clone(), path));
        task.await.map_err(|error| failed(&error))?.map_err(|error| failed(&error))
    }
}

/// Removes secrets from an error, because a server may echo what it was sent.
fn redact(secrets: &[String], error: &dyn std::error::Error) -> String {
    secrets.iter().fold(error.to_string(), |text, secret| text.replace(secret, "***"))
}

#[async_trait]
impl Store for Bucket {
    fn location(&self) -> String {
        self.location.clone()
    }

    async fn create(&self, key: &str) -> Result<Box<dyn Sink>> {
        Ok(Box::new(BucketSink {
            bucket: self.clone(),
            key: key.to_owned(),
            rest: Vec::new(),
            parts: 0,
            upload: None,
        }))
    }

    async fn read(&self, key: &str, range: Range<u64>) -> Result<Vec<u8>> {
        self.run(key, |client, path| async move { Ok(client.get_range(&path, range).await?.into()) }).await
    }

    async fn remove(&self, key: &str) -> Result<()> {
        self.run(key, |client, path| async move {
            match client.delete(&path).await {
                Err(object_store::Error::NotFound { .. }) => Ok(()),
                removed => removed,
            }
        })
        .await
    }

    async fn list(&self, folder: &str) -> Result<Vec<String>> {
        self.run(folder, |client, path| {
            client
                .list(Some(&path))
                .map_ok(|object| object.location.filename().unwrap_or_default().to_owned())
                .try_collect()
        })
        .await
    }

    async fn signed_url(&self, key: &str, file: &Attachment, valid_for: Duration) -> Result<Option<String>> {
        if valid_for > MAX_SIGNATURE_LIFETIME {
            return Err(Error::new(ErrorKind::TooLarge, "S3 signs a URL for 7 days at most"));
        }
        let name = utf8_percent_encode(file.name(), NON_ALPHANUMERIC);
        let options = SignedUrlOptions::new().with_query([
            ("response-content-type", file.media_type().to_owned()),
            ("response-content-disposition", format!("attachment; filename*=UTF-8''{name}")),
        ]);
        self.run(key, |client, path| async move {
            Ok(Some(client.signed_url_opts(Method::GET, &path, valid_for, &options).await?.into()))
        })
        .await
    }
}

/// Uploads a small object in one request, and a large one in parts.
struct BucketSink {
    bucket: Bucket,
    key: String,
    rest: Vec<u8>,
    parts: usize,
    upload: Option<Box<dyn MultipartUpload>>,
}

impl BucketSink {
    async fn send_part(&mut self) -> Result<()> {
        let begin = |client: AmazonS3, path| async move { client.put_multipart(&path).await };
        let upload = match self.upload.take() {
            Some(upload) => upload,
            None => self.bucket.run(&self.key, begin).await?,
        };
        let part = self.upload.insert(upload).put_part(std::mem::take(&mut self.rest).into());
        self.parts += 1;
        self.bucket.run(&self.key, |_, _| part).await
    }
}

#[async_trait]
impl Sink for BucketSink {
    async fn write(&mut self, bytes: Vec<u8>) -> Result<()> {
        self.rest.extend(bytes);
        // An object can have at most 10,000 parts, so later parts are larger.
        if self.rest.len() < PART_BYTES * (1 + self.parts / 1000) { Ok(()) } else { self.send_part().await }
    }

    async fn finish(mut self: Box<Self>) -> Result<()> {
        if self.upload.is_some() && !self.rest.is_empty() {
            self.send_part().await?;
        }
        let upload = self.upload.take();
        let rest = std::mem::take(&mut self.rest);
        let end = |client: AmazonS3, path| async move {
            let Some(mut upload) = upload else { return client.put(&path, rest.into()).await };
            let completed = upload.complete().await;
            if completed.is_err() {
                drop(upload.abort().await);
            }
            completed
        };
        self.bucket.run(&self.key, end).await.map(drop)
    }
}

impl Drop for BucketSink {
    fn drop(&mut self) {
        if let Some((mut upload, runtime)) =
            self.upload.take().and_then(|upload| Some((upload, RUNTIME.as_ref().ok()?)))
        {
            runtime.spawn(async move { upload.abort().await });
        }
    }
}
