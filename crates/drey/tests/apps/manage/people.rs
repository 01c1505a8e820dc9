use super::*;
use crate::sites::Site;

on_engines!([sqlite, postgres]: a_user_is_created_changed_and_deleted, sessions_and_keys_are_ended);

async fn a_user_is_created_changed_and_deleted(place: &Site) -> drey::Result<()> {
    let desk = Desk::at(&place.url).await;
    let new =
        [("email", "Ada+x@Example.com"), ("name", "Ada"), ("roles", "editor, audit"), ("password", PASSWORD)];
    assert_has(&desk.submit("/manage/users/new", &new).await, &["The user is created."]);
    let again = desk.post("/manage/users/new", &new).await.expect(409).text();
    assert!(again.contains("editor, audit") && !again.contains(PASSWORD), "{again}");
    let stored = async || desk.world.accounts().find("ada+x@example.com").await.unwrap();
    let ada = stored().await.unwrap();
    assert_eq!(ada.roles, ["editor", "audit"]);
    desk.world.login("ada+x@example.com", PASSWORD).await.expect(200);
    for (query, is_found) in
        [("q=A%2BX", true), ("q=.*", false), ("role=editor", true), ("role=admin", false)]
    {
        assert_eq!(desk.page(&format!("/manage/users?{query}")).await.contains(&ada.id), is_found, "{query}");
    }

    let here = format!("/manage/users/{}", ada.id);
    desk.post(&here, &[("name", "Lady Ada"), ("password", "short")]).await.expect(422);
    assert_eq!(stored().await.unwrap().name, "Ada");
    desk.submit(&here, &[("name", "Lady Ada"), ("roles", "audit"), ("disabled", "true")]).await;
    let ada = stored().await.unwrap();
    assert_eq!((&*ada.name, &ada.roles[..], ada.disabled), ("Lady Ada", &["audit".to_owned()][..], true));

    assert_has(&desk.submit(&format!("{here}/end/second-factor"), &[]).await, &["There is none"]);
    assert_has(&desk.page(&format!("{here}/end/delete")).await, &["Delete the user?"]);
    assert!(stored().await.is_some());
    assert_has(&desk.submit(&format!("{here}/end/delete"), &[]).await, &["The user is deleted."]);
    assert!(stored().await.is_none());
    Ok(())
}

async fn sessions_and_keys_are_ended(place: &Site) -> drey::Result<()> {
    let desk = Desk::at(&place.url).await;
    let (bob, accounts) = (desk.world.user("bob", &[]).await, desk.world.accounts());
    let (phone, here) = (desk.world.session_of("bob").await, format!("/manage/users/{}", bob.id));
    let session = drey::web::Keys::digest(phone.token.as_ref().unwrap());
    assert_has(&desk.page(&here).await, &[&session]);
    desk.submit(&format!("{here}/end/session?item={session}"), &[]).await;
    assert_eq!((bob.is_signed_in().await, phone.is_signed_in().await), (true, false));
    desk.submit(&format!("{here}/end/sessions"), &[]).await;
    assert!(!bob.is_signed_in().await);

    let keys = format!("{here}/keys");
    desk.post(&keys, &[("name", "sync"), ("scopes", "*"), ("days", "0")]).await.expect(400);
    let created =
        desk.post(&keys, &[("name", "sync"), ("scopes", "*"), ("days", "3")]).await.expect(200).text();
    let key = between(&created, "id=\"new-key\">", "<");
    assert!(desk.world.bearing(key).is_signed_in().await && !desk.page(&here).await.contains(key));
    let id = accounts.list_keys(&bob.id).await.unwrap()[0]["_id"].as_str().unwrap().to_owned();
    assert_has(&desk.submit(&format!("{here}/end/key?item={id}"), &[]).await, &["The key is revoked."]);
    assert!(!desk.world.bearing(key).is_signed_in().await);
    Ok(())
}

#[tokio::test]
async fn admins_cannot_lock_themselves_out() {
    let desk = Desk::at("memory:").await;
    let here = format!("/manage/users/{}", desk.admin.id);
    desk.post(&here, &[("roles", "editor")]).await.expect(400);
    desk.post(&here, &[("roles", "admin"), ("disabled", "true")]).await.expect(400);
    assert_has(&desk.submit(&format!("{here}/end/delete"), &[]).await, &["cannot lock yourself out"]);
}

#[tokio::test]
async fn an_invitation_brings_its_roles() {
    let desk = Desk::at("memory:").await;
    let invited = [("email", "ada@example.com"), ("roles", "editor"), ("action", "invite")];
    let page = desk.post("/manage/users/new", &invited).await.expect(200).text();
    let body =
        json!({"email": "ada@example.com", "password": PASSWORD, "token": between(&page, "token=", "<")});
    let answer = desk.world.anonymous().send("POST /auth/register", body).await.expect(200).json();
    assert_eq!(answer["user"]["roles"], json!(["editor"]));
}
