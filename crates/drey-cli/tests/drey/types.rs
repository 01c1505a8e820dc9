use std::path::Path;
use std::process::Command;

use crate::workdir::Workdir;

const SETTINGS: &str = r##"
    [collections.books]
    read = "public"
    hidden = ["cost"]
    [collections.books.schema]
    required = ["title"]
    "$defs".part = {type = "object", properties = {page = {type = "integer"}, parts = {items = {"$ref" = "#/$defs/part"}}}}
    [collections.books.schema.properties]
    title = {type = "string", description = "Ends a comment: */ oops"}
    cost = {type = "number"}
    state = {enum = ["in", "\"out\""]}
    "odd name" = {type = ["string", "null"]}
    tags = {type = "array", items = {link = "2-tags"}}
    part = {"$ref" = "#/$defs/part"}
    [collections.2-tags]
    [collections.page]
    [collections.books_new]
    [collections."bücher"]
"##;

const PROGRAM: &str = r#"
    import type { Books, Collections, Page } from "./all";
    import type * as open from "./public";
    export const created: Collections["books"]["create"] = { title: "Emma", "odd name": null, tags: [1, "a"] };
    export const patch: Collections["books"]["patch"] = { cost: null, state: '"out"' };
    export const free: Collections["2-tags"]["create"] = { anything: 1 };
    export const read = (page: Page<Books>): number => page.items[0]._rev + (page.items[0].part?.page ?? 0);
    // @ts-expect-error
    export const untitled: Collections["books"]["create"] = {};
    // @ts-expect-error
    export const lost: Books["state"] = "lost";
    // @ts-expect-error
    export type Cost = open.Books["cost"];
    // @ts-expect-error
    export type Closed = open.Collections["page"];
"#;

#[test]
fn tsc_holds_a_program_to_the_types() {
    let dir = Workdir::new();
    dir.write("drey.toml", SETTINGS);
    dir.run(&["types", "all.ts"]).succeeds();
    dir.write("public.ts", dir.run(&["types", "--as", "public"]).succeeds());
    dir.write("program.ts", PROGRAM);
    let provide = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../scripts/provide-npm");
    let packages = String::from_utf8(Command::new(provide).output().unwrap().stdout).unwrap();
    let mut tsc = Command::new(Path::new(packages.trim()).join(".bin/tsc"));
    let checked =
        tsc.current_dir(dir.path("")).args(["--noEmit", "--strict", "program.ts"]).output().unwrap();
    assert!(checked.status.success(), "{}{}", String::from_utf8_lossy(&checked.stdout), dir.read("all.ts"));
}

#[test]
fn a_file_that_cannot_be_written_is_named() {
    Workdir::new().run(&["types", "absent/api.ts"]).fails(&["absent/api.ts"]);
}
