use drey::Backup;

use super::*;
use crate::sites::Site;

on_engines!([sqlite, postgres, dir]: a_file_is_previewed_imported_and_exported, a_backup_restores);

impl Desk {
    async fn upload(&self, name: &str, content: &[u8]) -> TestResponse {
        self.request("POST", "/manage/import").file("file", name, "text/plain", content).await
    }

    /// Sends the form of a preview again.
    async fn go_on(&self, preview: &str, fields: &[(&str, &str)]) -> TestResponse {
        let token = between(preview, r#"name="token" value=""#, "\"");
        let request = self.request("POST", "/manage/import").field("token", token);
        fields.iter().fold(request, |request, (name, value)| request.field(name, value)).await
    }
}

async fn a_file_is_previewed_imported_and_exported(place: &Site) -> drey::Result<()> {
    let desk = Desk::at(&place.url).await;
    let sales = desk.db().collection("Sales-2026");
    let file = "\u{feff}_id;zip;price;day\r\n1;00123;1,5;01/02/2026\r\n2;99999;2,25;03/04/2026\r\n";
    let preview = desk.upload("Sales 2026.csv", file.as_bytes()).await.expect(200).text();
    assert_has(
        &preview,
        &["holds 2 documents", "&quot;00123&quot;", ">2.25<", "--dates dmy", "value=\"Sales-2026\""],
    );
    assert!(!sales.exists().await.unwrap());

    let settled = [("dates", "dmy"), ("action", "import")];
    assert_has(&desk.follow(desk.go_on(&preview, &settled).await).await, &["Imported: 2 new, 0 changed."]);
    let first = sales.get(1).await.unwrap().unwrap();
    assert_eq!(json!([first["zip"], first["price"], first["day"]]), json!(["00123", 1.5, "2026-02-01"]));
    assert_has(&desk.go_on(&preview, &settled).await.expect(400).text(), &["no longer here"]);

    let export =
        format!("/manage/export/Sales-2026?format=json&filter={}", encoded(r#"{"price": {"$gt": 2}}"#));
    let exported = desk.request("GET", &export).await.expect(200);
    assert_has(exported.header("content-disposition"), &["attachment", "Sales-2026.json"]);
    assert_eq!(exported.json(), json!([sales.get(2).await.unwrap()]));
    desk.request("GET", "/manage/export/Sales-2026?filter=%7B").await.expect(400);
    Ok(())
}

#[tokio::test]
async fn a_faulty_file_names_its_line_and_stores_nothing() {
    let desk = Desk::at("memory:").await;
    let cut = desk.upload("a.jsonl", b"{\"a\": 1}\n{\"a\": 2}\n{\"a\": }\n").await.expect(422).text();
    assert_has(&cut, &["a.jsonl", "line 3"]);

    let books = desk.db().collection("books");
    books.insert(json!({"_id": 2, "kept": true})).await.unwrap();
    let preview =
        desk.upload("books.jsonl", b"{\"_id\": 1}\n{\"_id\": 2, \"new\": 1}\n").await.expect(200).text();
    assert_has(&desk.go_on(&preview, &[("action", "import")]).await.expect(409).text(), &["line 2"]);
    assert_eq!(books.all().count().await.unwrap(), 1);
    desk.go_on(&preview, &[("action", "import"), ("collection", "_auth.users")]).await.expect(400);
    desk.go_on(&preview, &[("types", "a=colour")]).await.expect(400);
    let other = Desk { admin: desk.world.user("other", &["admin"]).await, ..desk };
    assert_has(&other.go_on(&preview, &[("action", "import")]).await.expect(400).text(), &["no longer here"]);

    let desk = Desk { admin: other.world.session_of("admin").await, ..other };
    let done = desk.go_on(&preview, &[("action", "import"), ("mode", "upsert")]).await;
    assert_has(&desk.follow(done).await, &["1 new, 1 changed"]);
    assert_eq!(books.get(2).await.unwrap().unwrap()["kept"], true);
}

async fn a_backup_restores(place: &Site) -> drey::Result<()> {
    let desk = Desk::at(&place.url).await;
    let book = desk.db().collection("books").insert(json!({"_id": 1})).await.unwrap();
    assert_has(&desk.post("/manage/check", &[]).await.expect(200).text(), &["found no fault"]);
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("downloaded");
    std::fs::write(&file, desk.post("/manage/backup", &[]).await.expect(200).body).unwrap();
    let other = Db::open("memory:").await.unwrap();
    other.restore_from(&Backup::open(&file).await.unwrap()).await.unwrap();
    assert_eq!(other.collection("books").get(1).await.unwrap(), Some(book));
    Ok(())
}
