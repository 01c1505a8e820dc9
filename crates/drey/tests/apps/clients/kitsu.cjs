// Drives JSON:API with kitsu. Argument: the server's URL.
const assert = require("node:assert/strict");
const { pathToFileURL } = require("node:url");

async function main() {
  // Its CommonJS build is marked as a module, and does not load.
  const { default: Kitsu } = await import(pathToFileURL(require.resolve("kitsu").replace(/js$/, "mjs")).href);
  const api = new Kitsu({ baseURL: `${process.argv[2]}/api`, axiosOptions: { proxy: false } });
  const titles = (answer) => answer.data.map((book) => book.title);

  const page = { limit: 1, offset: 1 };
  const params = { filter: { year: { lt: 1900 } }, sort: "-year", page, include: "author,tags" };
  const listed = await api.get("books", { params });
  assert.deepEqual([titles(listed), listed.meta.total], [["Emma"], 2]);
  assert.equal(listed.data[0].author.data.name, "Austen");
  assert.equal((await api.get("authors/1/best")).data.title, "Emma");
  const sparse = await api.get("books/1", { params: { fields: { books: "year" } } });
  assert.deepEqual([sparse.data.year, sparse.data.title], [1815, undefined]);

  const { data: author } = await api.post("authors", { name: "Melville" });
  const { data: book, status } = await api.post("books", {
    title: "Moby-Dick",
    author: { data: { id: author.id } },
    tags: { data: [{ id: "sea" }] },
    meta: { fields: { type: "novel" } },
  });
  assert.deepEqual([status, book.meta.fields.type], [201, "novel"]);

  // What was read can be sent back as it is, once.
  const { data: changed } = await api.patch("books", { ...book, year: 1851 }, { params: { include: "author" } });
  assert.deepEqual([changed.year, changed.author.data.name], [1851, "Melville"]);
  await assert.rejects(api.patch("books", { ...book, year: 1852 }), ({ errors }) => errors[0].status === "409");
  await assert.rejects(
    api.patch("books", { id: book.id, year: -1 }),
    ({ errors }) => errors[0].source.pointer === "/data/attributes/year",
  );

  await api.post(`books/${book.id}/relationships/tags`, [{ id: "7" }]);
  await api.delete(`books/${book.id}/relationships/tags`, ["sea"]);
  const tags = await api.request({ url: `books/${book.id}/tags` });
  assert.deepEqual(
    tags.data.map((tag) => tag.id),
    ["7"],
  );

  assert.equal((await api.delete("books", book.id)).status, 204);
  await assert.rejects(api.request({ url: `books/${book.id}` }), ({ errors }) => errors[0].status === "404");
  console.log("done");
}

main();
