use drey_db::{Document, ErrorKind, Id, ImportMode, Index, Update};
use serde_json::{Value, json};

use super::model::{Table, kind_of};
use super::reads::Selection;
use super::{Game, compare};
use crate::reference::bare;

fn document(value: &Value) -> Document {
    Document::from_value(value.clone()).unwrap()
}

fn stored(table: &Table, id: &Id) -> Value {
    table.documents.get(id).map_or(Value::Null, |stored| bare(stored.document.clone()))
}

impl Game {
    pub(super) async fn redefine(&mut self, name: &str) {
        self.snapshot = None;
        self.redefined = !self.open.is_empty();
        let (collection, existing) = (self.handle().collection(name), self.model.collection(name).indexes);
        if self.random.below(6) < existing.len() {
            let index = self.random.pick(&existing);
            let expected = self.model.change(name, |table| {
                table.indexes.retain(|other| *other != index);
                Ok(json!(true))
            });
            return compare(
                self.seed,
                &("drop", &index),
                collection.drop_index(index.name()).await.map(Value::from),
                &expected,
            );
        }
        let index = self.random_index();
        let expected =
            self.model.change(name, |table| match existing.iter().find(|it| it.name() == index.name()) {
                Some(other) if *other == index => Ok(Value::Null),
                Some(_) => Err(ErrorKind::AlreadyExists),
                None => {
                    table.indexes.push(index.clone());
                    table.check_unique().map(|()| Value::Null)
                }
            });
        compare(
            self.seed,
            &index,
            collection.create_index(index.clone()).await.map(|_| Value::Null),
            &expected,
        );
    }

    fn random_index(&mut self) -> Index {
        let index = Index::new(self.random.sort(1));
        match self.random.below(12) {
            0 => Index::all_paths(),
            1 | 2 => index.sparse(),
            3 => index.unique(),
            4 => index.unique().sparse(),
            5 => index.unique().nulls_distinct(),
            6 | 7 => Index::new(self.random.pick(&["n", "-s", "n,s", "s,-n", "n,t", "t,-s", "-n,s,b"])),
            _ => index,
        }
    }

    pub(super) async fn insert(&mut self, name: &str) {
        let most = self.random.pick(&[1, 1, 3]);
        let mut documents = self.random.several(1, most, |random| random.document());
        if self.random.one_in(30) {
            documents.last_mut().unwrap()["s"] = json!("\0");
        }
        let mut position = None;
        let expected = self.model.change(name, |table| {
            for (at, value) in documents.iter().enumerate() {
                table.insert(document(value)).inspect_err(|_| position = Some(at))?;
            }
            Ok(documents.iter().map(|value| value["_id"].clone()).collect())
        });
        let answer = self.handle().collection(name).insert_many(&documents).await;
        let fault = answer.as_ref().err().and_then(|error| error.position());
        compare(self.seed, &format_args!("insert {}", json!(documents)), answer.map(Value::from), &expected);
        compare(self.seed, &"the position of the fault", Ok(json!(fault)), &Ok(json!(position)));
    }

    pub(super) async fn write(&mut self, name: &str) {
        match self.random.below(10) {
            0..4 => self.write_by_id(name).await,
            4 => self.import(name).await,
            5 => self.delete_matches(name).await,
            _ => self.update_matches(name).await,
        }
    }

    async fn write_by_id(&mut self, name: &str) {
        let collection = self.handle().collection(name);
        let (value, update, choice) = (self.random.document(), self.random.update(), self.random.below(6));
        let id = Id::from_value(&value["_id"]).unwrap();
        let answer = match choice {
            0 => collection.delete(&id).await.map(Value::from),
            1 => collection.replace(&id, &value).await.map(bare),
            2 | 3 => collection.put(&id, &value).await.map(bare),
            _ => collection.update(&id, &update).await.map(bare),
        };
        let expected = self.model.change(name, |table| {
            let before = table.documents.get(&id).map(|stored| stored.document.clone());
            let after = match choice {
                0 => return Ok(table.documents.remove(&id).is_some().into()),
                1 if before.is_none() => return Err(ErrorKind::NotFound),
                1..4 => document(&value),
                _ => {
                    let edit = Update::from(&update).compile().map_err(kind_of)?;
                    let Some(before) = before else { return Ok(Value::Null) };
                    edit.apply(before).map_err(kind_of)?
                }
            };
            table.put(after)?;
            table.check_unique().map(|()| stored(table, &id))
        });
        compare(self.seed, &format_args!("write {choice} by id: {value} {update}"), answer, &expected);
    }

    async fn import(&mut self, name: &str) {
        let mut documents = self.random.several(1, 5, |random| document(&random.document()));
        documents.sort_by_key(Document::id);
        documents.dedup_by_key(|document| document.id());
        let mode = self.random.pick(&[ImportMode::Upsert, ImportMode::Replace]);
        let expected = self.model.change(name, |table| {
            let before = table.documents.len();
            for given in &documents {
                let old = table.documents.get(&given.id().unwrap()).filter(|_| mode == ImportMode::Upsert);
                let mut merged = old.map(|stored| stored.document.clone()).unwrap_or_default();
                merged.fields_mut().extend(given.fields().clone());
                table.put(merged)?;
            }
            let inserted = table.documents.len() - before;
            table
                .check_unique()
                .map(|()| json!({"inserted": inserted, "updated": documents.len() - inserted}))
        });
        let answer = self.handle().collection(name).import(documents.clone(), mode).await;
        compare(
            self.seed,
            &format_args!("import {mode:?} {}", json!(documents)),
            answer.map(|it| json!(it)),
            &expected,
        );
    }

    async fn delete_matches(&mut self, name: &str) {
        let mut selection = Selection::new(&mut self.random, &self.model.collection(name));
        // Or the collection would be empty most of the time.
        if !self.random.one_in(10) {
            selection.limit = Some(self.random.below(4));
        }
        let expected = self.model.change(name, |table| {
            let doomed = selection.on_model(table);
            table.documents.retain(|id, _| doomed.iter().all(|document| document.id().as_ref() != Some(id)));
            Ok(doomed.len().into())
        });
        let answer = selection.on_engine(&self.handle().collection(name)).delete().await;
        compare(self.seed, &("delete", &selection), answer.map(Value::from), &expected);
    }

    async fn update_matches(&mut self, name: &str) {
        let mut selection = Selection::new(&mut self.random, &self.model.collection(name));
        // Or all documents would soon be alike.
        if !self.random.one_in(4) {
            selection.limit = Some(1 + self.random.below(4));
        }
        let (update, upserts) = (self.random.update(), self.random.one_in(4));
        let find = selection.on_engine(&self.handle().collection(name));
        let answer = if upserts { find.upsert(&update).await } else { find.update(&update).await };
        let new_id = answer.as_ref().ok().and_then(|it| it.upserted.clone()).unwrap_or("a new id".into());
        let expected = self.model.change(name, |table| {
            let edit = Update::from(&update).compile().map_err(kind_of)?;
            let (matches, mut modified) = (selection.on_model(table), 0);
            if upserts && matches.is_empty() {
                let mut seeded = edit.upserted(&selection.filter().compile().unwrap()).map_err(kind_of)?;
                if seeded["_id"].is_null() {
                    seeded.set("_id", new_id).unwrap();
                }
                let outcome = json!({"matched": 0, "modified": 0, "upserted": seeded["_id"]});
                return table.insert(seeded).map(|()| outcome);
            }
            for before in &matches {
                modified += u64::from(table.put(edit.apply(before.parse().unwrap()).map_err(kind_of)?)?);
            }
            table.check_unique().map(|()| json!({"matched": matches.len(), "modified": modified}))
        });
        let operation = format_args!("update {update}, upsert {upserts}: {selection:?}");
        compare(self.seed, &operation, answer.map(|it| json!(it)), &expected);
    }
}
