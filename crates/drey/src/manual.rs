//! The examples of the manual run as tests, with the default features.

macro_rules! pages {
    ($($name:ident: $path:literal,)*) => {$(
        #[doc = include_str!(concat!("../../../", $path))]
        mod $name {}
    )*};
}

pages! {
    readme: "README.md",
    guides_access_rules: "docs/guides/access-rules.md",
    guides_accounts: "docs/guides/accounts.md",
    guides_api_methods: "docs/guides/api-methods.md",
    guides_apps: "docs/guides/apps.md",
    guides_cache: "docs/guides/cache.md",
    guides_custom_engine: "docs/guides/custom-engine.md",
    guides_customize_admin: "docs/guides/customize-admin.md",
    guides_documents: "docs/guides/documents.md",
    guides_expiry: "docs/guides/expiry.md",
    guides_files: "docs/guides/files.md",
    guides_forms: "docs/guides/forms.md",
    guides_from_mongodb: "docs/guides/from-mongodb.md",
    guides_hooks: "docs/guides/hooks.md",
    guides_import_and_export: "docs/guides/import-and-export.md",
    guides_indexes: "docs/guides/indexes.md",
    guides_jobs: "docs/guides/jobs.md",
    guides_links: "docs/guides/links.md",
    guides_live_queries: "docs/guides/live-queries.md",
    guides_mail: "docs/guides/mail.md",
    guides_markdown_pages: "docs/guides/markdown-pages.md",
    guides_migrations: "docs/guides/migrations.md",
    guides_models: "docs/guides/models.md",
    guides_querying: "docs/guides/querying.md",
    guides_rate_limits: "docs/guides/rate-limits.md",
    guides_realtime: "docs/guides/realtime.md",
    guides_search: "docs/guides/search.md",
    guides_sessions: "docs/guides/sessions.md",
    guides_sign_in_methods: "docs/guides/sign-in-methods.md",
    guides_soft_delete: "docs/guides/soft-delete.md",
    guides_static_files: "docs/guides/static-files.md",
    guides_streams: "docs/guides/streams.md",
    guides_templates: "docs/guides/templates.md",
    guides_testing: "docs/guides/testing.md",
    guides_transactions: "docs/guides/transactions.md",
    guides_translations: "docs/guides/translations.md",
    guides_uploads: "docs/guides/uploads.md",
    guides_webhooks: "docs/guides/webhooks.md",
    operations_backups: "docs/operations/backups.md",
    operations_monitoring: "docs/operations/monitoring.md",
}
