//! The examples of the manual run as tests, with the default features.

macro_rules! pages {
    ($($name:ident: $path:literal,)*) => {$(
        #[doc = include_str!(concat!("../../../", $path))]
        mod $name {}
    )*};
}

pages! {
    readme: "README.md",
    access: "docs/access.md",
    accounts: "docs/accounts.md",
    admin: "docs/admin.md",
    apps: "docs/apps.md",
    cache: "docs/cache.md",
    care: "docs/care.md",
    changes: "docs/changes.md",
    content: "docs/content.md",
    deploying: "docs/deploying.md",
    files: "docs/files.md",
    forms: "docs/forms.md",
    http: "docs/http.md",
    import: "docs/import.md",
    jobs: "docs/jobs.md",
    mail: "docs/mail.md",
    middleware: "docs/middleware.md",
    models: "docs/models.md",
    mongodb: "docs/mongodb.md",
    own_engine: "docs/own-engine.md",
    pages: "docs/pages.md",
    realtime: "docs/realtime.md",
    search: "docs/search.md",
    sessions: "docs/sessions.md",
    settings: "docs/settings.md",
    store: "docs/store.md",
    translations: "docs/translations.md",
    uploads: "docs/uploads.md",
    webhooks: "docs/webhooks.md",
}
