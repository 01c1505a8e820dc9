// Reads the list again whenever one of the user's notes changes, wherever that happens.
const list = /** @type {HTMLElement} */ (document.querySelector("#notes"));
const changes = new EventSource(list.dataset.changes ?? "");

// `open` covers what changed between the rendering of the page and the start of the stream.
for (const kind of ["open", "insert", "update", "delete", "enter", "leave", "resync"]) {
  changes.addEventListener(kind, () => list.dispatchEvent(new Event("outdated")));
}
