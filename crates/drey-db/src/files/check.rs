//! Checks that documents, file references, file records and content agree.

use std::collections::BTreeMap;

use futures_util::TryStreamExt;

use super::location::FileStore;
use super::reader::Source;
use super::records::{CONTENTS, Content, RECORDS, REFERENCES, Record, internal, stream_all};
use super::references::FileReference;
use crate::base::document::id_of;
use crate::base::error::display_id;
use crate::engine::Mode;
use crate::transaction::file_references::mentions;
use crate::{Db, Result};

/// Returns a sentence for each fault. It reads all content and all documents of the snapshot.
pub(crate) async fn check(snapshot: &Db) -> Result<Vec<String>> {
    // The time that a large file takes must not count as the snapshot's idle time.
    let _busy = snapshot.context.reader(Mode::Snapshot).await?;
    let db = snapshot.unchecked();
    let mut faults = Vec::new();
    for name in db.collections().await? {
        // An unreadable collection is one fault, and must not hide the others.
        if let Err(error) = check_documents(&db, &name, &mut faults).await {
            faults.push(format!("cannot check the attachments in `{name}`: {error}"));
        }
    }
    check_references(&db, &mut faults).await?;
    match FileStore::existing(&db).await {
        Ok(_) => check_content(&db, &mut faults).await?,
        Err(error) => faults.push(format!("cannot check the content of files: {error}")),
    }
    Ok(faults)
}

async fn check_documents(db: &Db, collection: &str, faults: &mut Vec<String>) -> Result<()> {
    let mut documents = db.collection(collection).all().raw().stream();
    while let Some(document) = documents.next().await.transpose()? {
        for mention in mentions(Some(&document))? {
            let reference = FileReference::new(&mention.file, collection, id_of(&document)?);
            let fault = match Record::get(db, &mention.file).await? {
                None => "names a file that is not stored",
                Some(record) if mention.attachment.as_ref() != Some(&record.file) => "differs from its file",
                _ if internal(db, REFERENCES).get(reference.key).await?.is_none() => {
                    "is not on record as holding its file"
                }
                _ => continue,
            };
            faults.push(format!(
                "`{}` of document {} in `{collection}` {fault}",
                mention.place,
                display_id(&reference.document)
            ));
        }
    }
    Ok(())
}

async fn check_references(db: &Db, faults: &mut Vec<String>) -> Result<()> {
    let mut references = stream_all::<FileReference>(internal(db, REFERENCES));
    while let Some(FileReference { file, collection, document, .. }) = references.try_next().await? {
        let Ok(stored) = db.collection(&collection).get_stored(&document).await else { continue };
        if !mentions(stored.as_ref())?.iter().any(|mention| mention.file == file) {
            let document = display_id(&document);
            faults.push(format!(
                "file {file} is kept for document {document} in `{collection}`, which does not hold it"
            ));
        }
    }
    Ok(())
}

async fn check_content(db: &Db, faults: &mut Vec<String>) -> Result<()> {
    let mut records = stream_all::<Record>(internal(db, RECORDS));
    let mut file_counts = BTreeMap::<String, u64>::new();
    while let Some(Record { file, emptied, .. }) = records.try_next().await? {
        if emptied {
            continue;
        }
        let count = file_counts.entry(file.sha256.clone()).or_default();
        *count += 1;
        if *count > 1 {
            continue;
        }
        let read = async {
            let mut reader = Source::of(db, &file).await?.read(0..file.size);
            while reader.next().await.transpose()?.is_some() {}
            Ok::<(), crate::Error>(())
        };
        // A sweep may have removed the content since the snapshot began.
        if let Err(error) = read.await
            && db
                .context
                .shared
                .engine
                .get(RECORDS, &file.id.as_str().into())
                .await?
                .is_some_and(|now| now.decode::<Record>().is_ok_and(|record| !record.emptied))
        {
            faults.push(format!("file {}: {error}", file.id));
        }
    }
    let mut contents = stream_all::<Content>(internal(db, CONTENTS));
    while let Some(Content { sha256, files, .. }) = contents.try_next().await? {
        let found = file_counts.get(&sha256).copied().unwrap_or(0);
        if found != files {
            faults.push(format!("the content {sha256} is on record for {files} files, and {found} have it"));
        }
    }
    Ok(())
}
